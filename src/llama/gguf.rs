//! A GGUF file's header, read with ggml's own parser.

use std::{
    ffi::{CStr, CString},
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    ptr::NonNull,
};

use llama_cpp_sys_2 as sys;

use super::{
    c_path, log, split, string,
    tensor::{Kind, values_in},
};
use crate::error::{Error, Result};

const DOWNLOAD_AGAIN: &str = "download it again";

/// Where a tensor is in its file.
pub struct TensorEntry {
    pub name: String,
    pub kind: Kind,
    pub offset: u64,
    pub size: u64,
    pub elements: u64,
}

/// The metadata and the table of tensors of one file, which was found to be whole.
pub struct Header {
    raw: NonNull<sys::gguf_context>,
    pub path: PathBuf,
}

impl Header {
    pub fn open(path: &Path) -> Result<Self> {
        super::init();
        if path.is_dir() {
            return Err(Error::file(path, "is a folder; name a GGUF file"));
        }
        if !path.try_exists().unwrap_or(true) {
            return Err(Error::file(path, "does not exist; give the path of a GGUF model"));
        }
        let failed = Error::io("read", path);
        let file = File::open(path).map_err(&failed)?;
        let mut start = Vec::new();
        (&file).take(32).read_to_end(&mut start).map_err(&failed)?;
        if start.starts_with(b"version https://git-lfs") {
            return Err(Error::file(
                path,
                "is a Git LFS pointer, not a GGUF file; run git lfs pull",
            ));
        }
        if !start.starts_with(b"GGUF") {
            let way_out = "download the model as GGUF, or convert it with llama.cpp";
            return Err(Error::file(path, format!("is not a GGUF file; {way_out}")));
        }

        log::forget();
        let params = sys::gguf_init_params { no_alloc: true, ctx: std::ptr::null_mut() };
        // SAFETY: the path is a C string, and no context is asked for.
        let raw = unsafe { sys::gguf_init_from_file(c_path(path)?.as_ptr(), params) };
        let raw = NonNull::new(raw).ok_or_else(|| {
            let reason = log::reason();
            Error::file(path, format!("is cut short or damaged ({reason}); {DOWNLOAD_AGAIN}"))
        })?;
        let header = Self { raw, path: path.to_owned() };

        let length = file.metadata().map_err(&failed)?.len();
        let needed = header.tensors().map(|t| t.offset.saturating_add(t.size)).max().unwrap_or(0);
        if length < needed {
            let problem = format!("is cut short: it has {length} of {needed} bytes");
            return Err(Error::file(path, format!("{problem}; {DOWNLOAD_AGAIN}")));
        }
        Ok(header)
    }

    /// The headers of all files of a model, which may be split.
    pub fn open_all(path: &Path) -> Result<Vec<Self>> {
        let first = Self::open(path)?;
        let count = first.split_count();
        let mut headers = vec![first];
        let part =
            |number| path.with_file_name(split::part_name(&split::stem(path), number, count));
        if count > 1 && part(1) != path {
            let first = part(1);
            return Err(Error::file(
                path,
                format!("is one part of a split model; give the first, {}", first.display()),
            ));
        }
        for number in 2..=count {
            headers.push(Self::open(&part(number))?);
        }
        Ok(headers)
    }

    fn split_count(&self) -> usize {
        // SAFETY: the key exists and has this type.
        let count = |key| unsafe { sys::gguf_get_val_u16(self.raw.as_ptr(), key) };
        self.key(c"split.count", sys::GGUF_TYPE_UINT16).map_or(1, count).into()
    }

    fn key(&self, name: &CStr, kind: sys::gguf_type) -> Option<i64> {
        // SAFETY: the header is live, and only a key that was found is asked for its type.
        unsafe {
            let key = sys::gguf_find_key(self.raw.as_ptr(), name.as_ptr());
            (key >= 0 && sys::gguf_get_kv_type(self.raw.as_ptr(), key) == kind).then_some(key)
        }
    }

    pub fn text(&self, name: &CStr) -> Option<String> {
        // SAFETY: the key exists, and has a C string.
        let text = |key| unsafe { string(sys::gguf_get_val_str(self.raw.as_ptr(), key)) };
        self.key(name, sys::GGUF_TYPE_STRING).map(text)
    }

    /// That of the list `name`; 0 if there is none.
    pub fn length(&self, name: &CStr) -> usize {
        // SAFETY: the key exists, and has a list.
        let length = |key| unsafe { sys::gguf_get_arr_n(self.raw.as_ptr(), key) };
        self.key(name, sys::GGUF_TYPE_ARRAY).map_or(0, length)
    }

    /// That of the value of `key`, if there is one.
    pub fn type_of(&self, key: &str) -> Option<sys::gguf_type> {
        let key = CString::new(key).ok()?;
        // SAFETY: the header is live, and only a key that was found is asked for its type.
        unsafe {
            let key = sys::gguf_find_key(self.raw.as_ptr(), key.as_ptr());
            (key >= 0).then(|| sys::gguf_get_kv_type(self.raw.as_ptr(), key))
        }
    }

    /// Where the tensors begin in the file.
    pub fn data_offset(&self) -> u64 {
        // SAFETY: the header is live.
        unsafe { sys::gguf_get_data_offset(self.raw.as_ptr()) as u64 }
    }

    /// The bytes of this header with `key` set to `text`, neither of which has a NUL. Tensors are
    /// found from its end, so the file's data can follow unchanged.
    pub fn with_text(self, key: &str, text: &str) -> Vec<u8> {
        let [key, text] = [key, text].map(|string| CString::new(string).expect("there is no NUL"));
        // SAFETY: the header is ours, and writes as many bytes as it says.
        unsafe {
            sys::gguf_set_val_str(self.raw.as_ptr(), key.as_ptr(), text.as_ptr());
            let mut bytes = vec![0; sys::gguf_get_meta_size(self.raw.as_ptr())];
            sys::gguf_get_meta_data(self.raw.as_ptr(), bytes.as_mut_ptr().cast());
            bytes
        }
    }

    pub fn tensors(&self) -> impl Iterator<Item = TensorEntry> {
        let raw = self.raw.as_ptr();
        // SAFETY: the header is live for the iterator, and the indices are in range.
        unsafe {
            (0..sys::gguf_get_n_tensors(raw)).map(move |index| TensorEntry {
                name: string(sys::gguf_get_tensor_name(raw, index)),
                kind: sys::gguf_get_tensor_type(raw, index),
                offset: self
                    .data_offset()
                    .saturating_add(sys::gguf_get_tensor_offset(raw, index) as u64),
                size: sys::gguf_get_tensor_size(raw, index) as u64,
                elements: values_in(
                    sys::gguf_get_tensor_type(raw, index),
                    sys::gguf_get_tensor_size(raw, index) as u64,
                ),
            })
        }
    }
}

impl Drop for Header {
    fn drop(&mut self) {
        // SAFETY: we own it.
        unsafe { sys::gguf_free(self.raw.as_ptr()) }
    }
}
