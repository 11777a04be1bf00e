//! Text as editors and spreadsheets save it.

use std::borrow::Cow;

/// Why some bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: not valid {encoding} text; save the file as UTF-8")]
pub struct TextError {
    line: usize,
    encoding: &'static str,
}

impl TextError {
    fn after(good: &[u8], encoding: &'static str) -> Self {
        Self { line: 1 + good.iter().filter(|&&byte| byte == b'\n').count(), encoding }
    }
}

/// Reads UTF-8, or UTF-16 in either byte order, with or without a byte order mark.
///
/// The mark is dropped, and line ends are left as they are.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // With no mark, an ASCII first character gives UTF-16 away by its zero byte.
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    str::from_utf8(bytes)
        .map(Cow::Borrowed)
        .map_err(|error| TextError::after(&bytes[..error.valid_up_to()], "UTF-8"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| TextError::after(text.as_bytes(), "UTF-16"))?);
    }
    if odd.is_empty() { Ok(text.into()) } else { Err(TextError::after(text.as_bytes(), "UTF-16")) }
}
