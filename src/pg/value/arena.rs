//! Copies of datums that outlive the row that they came in.

use ocqa_engine::control::{Control, Result, reserve};

use super::types::Storage;
use super::{Kind, Value, datum};
use crate::pg::Datum;

const LARGEST_CHUNK_WORDS: usize = 1 << 15;

/// Chunks that are never moved, so a datum stays valid for as long as the arena.
#[derive(Default)]
pub struct Arena {
    chunks: Vec<Vec<u64>>,
}

impl Arena {
    /// A datum of this `kind`, which the value must have.
    #[inline]
    pub fn copy(&mut self, value: Value<'_>, kind: Kind, control: &dyn Control) -> Result<Datum> {
        let (value, storage) = (value.datum(kind), kind.storage());
        if let Storage::Value(_) = storage {
            return Ok(value);
        }
        // SAFETY: the value is stored as its kind says, and is borrowed until the copy is made.
        let bytes = unsafe { datum::image(value, storage) };
        let words = bytes.len().div_ceil(8);
        if self.chunks.last().is_none_or(|chunk| chunk.capacity() - chunk.len() < words) {
            let mut chunk = Vec::new();
            reserve(
                &mut chunk,
                words.max((64 << self.chunks.len().min(16)).min(LARGEST_CHUNK_WORDS)),
                control,
            )?;
            self.chunks.push(chunk);
        }
        let chunk = self.chunks.last_mut().expect("there is a chunk with room");
        let start = chunk.len();
        chunk.resize(start + words, 0);
        // SAFETY: the words just added hold at least as many bytes, and are aligned for any type.
        unsafe {
            let copy = chunk.as_mut_ptr().add(start).cast::<u8>();
            copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            Ok(Datum::from(copy))
        }
    }
}
