//! Turning pictures into rows that a model can read, with llama.cpp's `mtmd`.
//!
//! In a prompt, each row of a picture has a negative number where a token would be. It is a hash of the
//! picture and the projector, so that prompts share, store and find such rows as they do any others.

use std::{
    collections::HashMap,
    ffi::c_char,
    ops::Range,
    path::{Path, PathBuf},
    ptr::{self, NonNull},
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use llama_cpp_sys_2 as sys;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sha2::{Digest, Sha256};

use super::{
    Token, c_path, fingerprint::Fingerprint, gguf::Header, log, options::ModelOptions,
    weights::Weights,
};
use crate::{
    error::{Error, Result},
    picture::Picture,
};

/// The pictures whose tokens are remembered. A client sends all of a conversation's with each request.
const REMEMBERED: usize = 256;
/// The bits of a row's number that are its hash, and the one that says that it takes no position of its own.
const HASH: Token = 0x3fff_fffe;
const LAGS: Token = 1;

unsafe extern "C" {
    fn ripple_projector_rows(path: *const c_char, params: sys::mtmd_context_params) -> i32;
    fn ripple_projector_bytes(path: *const c_char, params: sys::mtmd_context_params) -> usize;
}

/// Whether `token` stands for a row of a picture.
pub fn is_row(token: Token) -> bool {
    token & !(HASH | LAGS) == Token::MIN
}

/// How many fewer positions than rows M-RoPE gives the pictures among `tokens`.
pub fn lag(tokens: &[Token]) -> usize {
    tokens.iter().filter(|&&token| token & (Token::MIN | LAGS) == Token::MIN | LAGS).count()
}

/// A model's projector, which is loaded when the first picture comes.
pub struct Sight {
    path: PathBuf,
    options: ModelOptions,
    loaded: OnceLock<std::result::Result<Projector, String>>,
}

impl Sight {
    /// The one that `options` name, if its file is whole.
    pub(super) fn new(options: &ModelOptions) -> Result<Option<Self>> {
        let Some(path) = options.mmproj.clone() else { return Ok(None) };
        if Header::open(&path)?.text(c"general.architecture").as_deref() != Some("clip") {
            return Err(Error::file(
                &path,
                "is no projector; give --mmproj the model's mmproj file",
            ));
        }
        Ok(Some(Self { path, options: options.clone(), loaded: OnceLock::new() }))
    }

    fn params(&self, weights: &Weights, threads: usize) -> sys::mtmd_context_params {
        // SAFETY: returns a plain struct.
        let mut params = unsafe { sys::mtmd_context_params_default() };
        let limit = |tokens: Option<usize>| tokens.map_or(-1, |tokens| tokens.min(1 << 20) as i32);
        params.use_gpu = weights.has_gpu && !self.options.no_mmproj_offload;
        (params.n_threads, params.print_timings, params.warmup) = (threads as i32, false, false);
        params.image_min_tokens = limit(self.options.image_min_tokens);
        params.image_max_tokens = limit(self.options.image_max_tokens);
        params
    }

    /// The first call says how it is to be loaded: for so many `threads`, and for batches of `chunk` rows.
    pub fn projector(
        &self,
        weights: &Arc<Weights>,
        threads: usize,
        chunk: usize,
    ) -> Result<&Projector> {
        let load = || {
            let mut params = self.params(weights, threads);
            // SAFETY: the path is a C string, and the parameters point to nothing but statics.
            let at_once = unsafe { ripple_projector_rows(c_path(&self.path)?.as_ptr(), params) };
            if at_once > chunk as i32 && self.options.image_max_tokens.is_none() {
                params.image_max_tokens = chunk as i32;
            }
            Projector::load(&self.path, params, weights)
        };
        let loaded = self.loaded.get_or_init(|| load().map_err(|error| error.to_string()));
        loaded.as_ref().map_err(|message| Error::Unsupported(message.clone()))
    }

    /// What it will take while it reads a picture, and whether that is on a GPU.
    pub fn bytes(&self, weights: &Weights) -> Result<(usize, bool)> {
        let params = sys::mtmd_context_params { warmup: true, ..self.params(weights, 1) };
        // SAFETY: the path is a C string, and the parameters point to nothing but statics.
        Ok((
            unsafe { ripple_projector_bytes(c_path(&self.path)?.as_ptr(), params) },
            params.use_gpu,
        ))
    }
}

pub struct Projector {
    raw: NonNull<sys::mtmd_context>,
    weights: Arc<Weights>,
    /// A hash of all but the picture that its rows follow from.
    identity: Sha256,
    /// Only one thread at a time may encode.
    encoder: Mutex<()>,
    tokens: Mutex<HashMap<[u8; 32], Arc<[Token]>>>,
}

// SAFETY: mtmd cuts pictures up on any number of threads, and `encoder` guards the rest.
unsafe impl Send for Projector {}
// SAFETY: as above.
unsafe impl Sync for Projector {}

impl Projector {
    fn load(path: &Path, params: sys::mtmd_context_params, weights: &Arc<Weights>) -> Result<Self> {
        let Fingerprint { weights: hash, files, .. } =
            Fingerprint::of(&[Header::open(path)?], &ModelOptions::default())?;
        let limits = [params.image_min_tokens, params.image_max_tokens];
        log::forget();
        // SAFETY: the path is a C string, and the projector keeps the model alive.
        let raw =
            unsafe { sys::mtmd_init_from_file(c_path(path)?.as_ptr(), weights.raw(), params) };
        let raw = NonNull::new(raw).ok_or_else(|| {
            let (reason, way_out) = (log::reason(), "give --mmproj the one for this model");
            let reason = reason.trim_start_matches("error: ").lines().next().unwrap_or_default();
            Error::file(path, format!("could not be loaded ({reason}); {way_out}"))
        })?;
        let projector = Self {
            raw,
            weights: weights.clone(),
            identity: Sha256::new().chain_update(format!("{hash} {files} {limits:?}")),
            encoder: Mutex::default(),
            tokens: Mutex::default(),
        };
        // SAFETY: the projector is live.
        let problem = unsafe {
            if !sys::mtmd_support_vision(raw.as_ptr()) {
                "is not for pictures, and sound is not supported"
            } else if sys::mtmd_decode_use_mrope(raw.as_ptr()) != weights.is_mrope() {
                "gives a picture's rows positions of its own design, which are not supported"
            } else {
                return Ok(projector);
            }
        };
        Err(Error::file(path, format!("{problem}; use llama-server for that")))
    }

    /// Whether a tile's rows attend only to earlier ones. Otherwise they have to be read in one batch.
    pub fn is_causal(&self) -> bool {
        // SAFETY: the projector is live, and a null chunk stands for any picture.
        unsafe { !sys::mtmd_decode_use_non_causal(self.raw.as_ptr(), ptr::null()) }
    }

    /// What stands for `picture` in a prompt: its rows, and the model's own marks around them.
    pub fn tokens(&self, picture: &Picture) -> Result<Arc<[Token]>> {
        if let Some(known) = lock(&self.tokens).get(&picture.digest) {
            return Ok(known.clone());
        }
        let tokens: Arc<[Token]> = self.cut(picture)?.tokens.as_slice().into();
        let mut all = lock(&self.tokens);
        if all.len() >= REMEMBERED {
            all.clear();
        }
        all.insert(picture.digest, tokens.clone());
        Ok(tokens)
    }

    /// Scales `picture` as the model wants it, which may be in several tiles.
    pub fn cut(&self, picture: &Picture) -> Result<Tiles> {
        let pixels =
            picture.pixels().map_err(|problem| Error::Invalid(format!("a picture {problem}")))?;
        log::forget();
        // SAFETY: the pixels are three bytes each, and are copied. `Tiles` frees the list, whose chunks are
        // asked only for what their type has.
        unsafe {
            let mut tiles = Tiles {
                chunks: sys::mtmd_input_chunks_init(),
                tokens: Vec::new(),
                tiles: Vec::new(),
            };
            let bitmap = sys::mtmd_bitmap_init(pixels.width(), pixels.height(), pixels.as_ptr());
            drop(pixels);
            let part = sys::mtmd_input_part { text: ptr::null(), bitmap };
            let parts = [&raw const part];
            let status = sys::mtmd_tokenize_from_parts(
                self.raw.as_ptr(),
                tiles.chunks,
                parts.as_ptr(),
                1,
                false,
            );
            sys::mtmd_bitmap_free(bitmap);
            if status != 0 {
                return Err(Error::Invalid(format!("a picture cannot be used: {}", log::reason())));
            }
            let seed = self.identity.clone().chain_update(picture.digest).finalize();
            let mut random = ChaCha8Rng::from_seed(seed.into());
            for index in 0..sys::mtmd_input_chunks_size(tiles.chunks) {
                let (chunk, mut count) = (sys::mtmd_input_chunks_get(tiles.chunks, index), 0);
                if sys::mtmd_input_chunk_get_type(chunk) == sys::MTMD_INPUT_CHUNK_TYPE_TEXT {
                    let text = sys::mtmd_input_chunk_get_tokens_text(chunk, &mut count);
                    tiles.tokens.extend((0..count).map(|nth| *text.add(nth)));
                    continue;
                }
                let (start, rows) = (tiles.tokens.len(), sys::mtmd_input_chunk_get_n_tokens(chunk));
                let positions = sys::mtmd_input_chunk_get_n_pos(chunk) as usize;
                let number = |row| {
                    Token::MIN | random.random::<Token>() & HASH | Token::from(row >= positions)
                };
                tiles.tokens.extend((0..rows).map(number));
                tiles.tiles.push((start..start + rows, chunk));
            }
            Ok(tiles)
        }
    }

    /// The embeddings of the tile that has the token at `index` of `tiles`, which must be this projector's.
    pub fn encode(&self, tiles: &Tiles, index: usize) -> Result<Vec<f32>> {
        let ((rows, chunk), _alone) = (tiles.find(index), lock(&self.encoder));
        log::say(format_args!("encoding {} rows of a picture", rows.len()));
        log::forget();
        // SAFETY: the chunk is a picture's, and lives as long as `tiles`. The output has an embedding for
        // each row, which mtmd has checked is the model's, and stays while the lock is held.
        unsafe {
            if sys::mtmd_encode_chunk(self.raw.as_ptr(), chunk) != 0 {
                let way_out = "lower --image-max-tokens, or give --no-mmproj-offload";
                return Err(Error::Backend(format!(
                    "cannot read a picture: {}; {way_out}",
                    log::reason()
                )));
            }
            let output = sys::mtmd_get_output_embd(self.raw.as_ptr());
            Ok(std::slice::from_raw_parts(output, rows.len() * self.weights.input_width()).to_vec())
        }
    }
}

impl Drop for Projector {
    fn drop(&mut self) {
        // SAFETY: we own it. It goes before the weights that it refers to.
        unsafe { sys::mtmd_free(self.raw.as_ptr()) }
    }
}

/// A picture that is ready to be encoded.
pub struct Tiles {
    chunks: *mut sys::mtmd_input_chunks,
    pub tokens: Vec<Token>,
    /// Where the rows of each tile are among those.
    tiles: Vec<(Range<usize>, *const sys::mtmd_input_chunk)>,
}

// SAFETY: the chunks are plain data that it owns.
unsafe impl Send for Tiles {}

impl Tiles {
    fn find(&self, index: usize) -> (Range<usize>, *const sys::mtmd_input_chunk) {
        self.tiles.iter().find(|(rows, _)| rows.contains(&index)).expect("it is a row").clone()
    }

    /// The rows of the tile that has the one at `index`.
    pub fn rows(&self, index: usize) -> Range<usize> {
        self.find(index).0
    }

    /// Their positions under M-RoPE, if the picture's first token has this `position`.
    pub fn positions(&self, index: usize, position: usize) -> Vec<[i32; 4]> {
        let (rows, chunk) = self.find(index);
        let first = (position + rows.start - lag(&self.tokens[..rows.start])) as i32;
        let place = |row| {
            // SAFETY: the chunk is a picture's, and has this row.
            let at = unsafe {
                sys::mtmd_image_tokens_get_decoder_pos(
                    sys::mtmd_input_chunk_get_tokens_image(chunk),
                    first,
                    row,
                )
            };
            [at.t, at.y, at.x, at.z].map(u32::cast_signed)
        };
        (0..rows.len()).map(place).collect()
    }
}

impl Drop for Tiles {
    fn drop(&mut self) {
        // SAFETY: we own them.
        unsafe { sys::mtmd_input_chunks_free(self.chunks) }
    }
}

fn lock<T>(lock: &Mutex<T>) -> MutexGuard<'_, T> {
    lock.lock().unwrap_or_else(PoisonError::into_inner)
}
