//! Integers and byte strings on the wire: little-endian, or LEB128 where they are usually small.

/// Bytes that do not follow the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed frame")]
pub struct Malformed;

/// Reads from the front of a slice. Running off its end is an error, never a panic.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(&'a [u8]);

macro_rules! fixed {
    ($($name:ident)+) => {$(
        /// Reads a fixed-width integer.
        #[inline]
        pub fn $name(&mut self) -> Result<$name, Malformed> {
            let (bytes, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
            self.0 = rest;
            Ok($name::from_le_bytes(*bytes))
        }
    )+};
}

impl<'a> Reader<'a> {
    /// Starts at the front of `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    fixed!(u8 u16 u32 u64);

    /// Reads a variable-width integer, which must fit `T`.
    #[inline]
    pub fn varint<T: TryFrom<u64>>(&mut self) -> Result<T, Malformed> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().map_err(|_| Malformed);
            }
        }
        Err(Malformed)
    }

    /// Reads exactly `len` bytes.
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        let (bytes, rest) = self.0.split_at_checked(len).ok_or(Malformed)?;
        self.0 = rest;
        Ok(bytes)
    }

    /// Reads a length, then that many bytes.
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.varint()?;
        self.take(len)
    }

    /// What has yet to be read.
    #[inline]
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// Whether all has been read.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Appends what [`Reader`] reads.
pub trait Writer {
    /// Appends a variable-width integer.
    fn varint(&mut self, value: u64);
    /// Appends a length, then the bytes.
    fn bytes(&mut self, bytes: &[u8]);
}

impl Writer for Vec<u8> {
    #[inline]
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// The bytes that [`Writer::varint`] takes for `value`.
#[inline]
pub(crate) fn varint_len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_round_trip_at_every_width() {
        for value in (0..64).flat_map(|bit| [1 << bit, (1 << bit) - 1]).chain([u64::MAX]) {
            let mut bytes = Vec::new();
            bytes.varint(value);
            assert_eq!(bytes.len(), varint_len(value));
            assert_eq!(Reader::new(&bytes).varint(), Ok(value));
        }
    }

    #[test]
    fn a_varint_that_is_cut_short_endless_or_too_big_is_malformed() {
        assert_eq!(Reader::new(&[0x80]).varint::<u64>(), Err(Malformed));
        assert_eq!(Reader::new(&[0xff; 11]).varint::<u64>(), Err(Malformed));
        assert_eq!(Reader::new(&[0x80, 2]).varint::<u8>(), Err(Malformed));
    }
}
