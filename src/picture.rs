//! A picture in a message: the bytes of its file.

use std::{fmt, io::Cursor, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use image::{DynamicImage, ImageDecoder, ImageReader, ImageResult, RgbImage};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The most pixels that are decoded, and the longest side that a model is given.
const MOST_PIXELS: u64 = 1 << 26;
const LONGEST_SIDE: u32 = 4096;
/// A picture may be this many times as long as it is wide.
const NARROWEST: u32 = 200;

/// The rest of a sentence about a picture: what is wrong with it, and what to do.
type Problem = String;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Picture {
    pub digest: [u8; 32],
    bytes: Arc<[u8]>,
}

impl Picture {
    /// Whether `bytes` begin as a PNG, JPEG, WebP or GIF file does.
    pub fn is_one(bytes: &[u8]) -> bool {
        image::guess_format(bytes).is_ok_and(|format| format.reading_enabled())
    }

    /// Reads no more than the file's header.
    pub fn new(bytes: Vec<u8>) -> Result<Self, Problem> {
        if !Self::is_one(&bytes) {
            return Err("is not a PNG, JPEG, WebP or GIF picture; save it as one".into());
        }
        let (width, height) = decoder(&bytes).map_err(damaged)?.dimensions();
        if u64::from(width) * u64::from(height) > MOST_PIXELS {
            let most = MOST_PIXELS / 1_000_000;
            return Err(format!("has {width} by {height} pixels; scale it down to {most} million"));
        } else if width.max(height) / width.min(height).max(1) > NARROWEST {
            return Err(format!("is too narrow, at {width} by {height} pixels; cut it into parts"));
        }
        Ok(Self { digest: Sha256::digest(&bytes).into(), bytes: bytes.into() })
    }

    /// As a viewer shows it: upright, and on white. Of an animation, that is the first frame.
    pub fn pixels(&self) -> Result<RgbImage, Problem> {
        let mut decoder = decoder(&self.bytes).map_err(damaged)?;
        let orientation = decoder.orientation().map_err(damaged)?;
        let mut picture = DynamicImage::from_decoder(decoder).map_err(damaged)?;
        if picture.width().max(picture.height()) > LONGEST_SIDE {
            picture = picture.thumbnail(LONGEST_SIDE, LONGEST_SIDE);
        }
        picture.apply_orientation(orientation);
        if !picture.color().has_alpha() {
            return Ok(picture.into_rgb8());
        }
        let picture = picture.into_rgba8();
        Ok(RgbImage::from_fn(picture.width(), picture.height(), |x, y| {
            let [red, green, blue, alpha] = picture.get_pixel(x, y).0.map(u32::from);
            [red, green, blue].map(|value| (255 - (255 - value) * alpha / 255) as u8).into()
        }))
    }
}

fn decoder(bytes: &[u8]) -> ImageResult<impl ImageDecoder> {
    ImageReader::new(Cursor::new(bytes)).with_guessed_format()?.into_decoder()
}

fn damaged(cause: image::ImageError) -> Problem {
    format!("is damaged ({cause}); get another copy, or save it again with another program")
}

impl From<Picture> for String {
    fn from(picture: Picture) -> Self {
        STANDARD.encode(picture.bytes)
    }
}

impl TryFrom<String> for Picture {
    type Error = Problem;

    fn try_from(text: String) -> Result<Self, Problem> {
        Self::new(STANDARD.decode(text).map_err(|_| "is not in base64")?)
    }
}

impl fmt::Debug for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Picture").field("bytes", &self.bytes.len()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use image::{ImageEncoder, ImageFormat, RgbaImage, codecs::jpeg::JpegEncoder};

    use super::*;

    fn png(picture: &RgbaImage) -> Vec<u8> {
        let mut bytes = Cursor::new(Vec::new());
        picture.write_to(&mut bytes, ImageFormat::Png).unwrap();
        bytes.into_inner()
    }

    #[test]
    fn black_on_nothing_is_seen_on_white() {
        let ink = RgbaImage::from_fn(3, 1, |x, _| [0, 0, 0, [0, 128, 255][x as usize]].into());
        let seen = Picture::new(png(&ink)).unwrap().pixels().unwrap();
        assert_eq!(seen.into_raw(), [255, 255, 255, 127, 127, 127, 0, 0, 0]);
    }

    #[test]
    fn a_photo_from_a_turned_phone_is_upright() {
        // Exif with one field: turn it clockwise.
        let exif = b"MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0\0\0\0\0";
        let (mut bytes, lying) =
            (Vec::new(), RgbImage::from_fn(32, 16, |x, _| [8 * x as u8; 3].into()));
        let mut encoder = JpegEncoder::new(&mut bytes);
        encoder.set_exif_metadata(exif.to_vec()).unwrap();
        encoder.encode_image(&lying).unwrap();
        let seen = Picture::new(bytes).unwrap().pixels().unwrap();
        assert_eq!(seen.dimensions(), (16, 32));
        assert!(seen[(8, 0)][0] < 20 && seen[(8, 31)][0] > 230);
    }

    #[test]
    fn what_cannot_be_shown_is_refused_with_its_cause() {
        let whole = png(&RgbaImage::from_fn(64, 64, |x, y| [(x * y) as u8; 4].into()));
        let cut = Picture::new(whole[..whole.len() / 2].to_vec()).unwrap();
        assert!(cut.pixels().unwrap_err().starts_with("is damaged"));
        assert!(Picture::new(png(&RgbaImage::new(1, 300))).unwrap_err().contains("1 by 300"));
        assert!(Picture::new(b"BM is short for it".to_vec()).unwrap_err().contains("not a PNG"));
    }
}
