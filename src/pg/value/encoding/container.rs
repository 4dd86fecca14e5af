//! The encoding of rows and arrays, part by part.
//!
//! This serves where the type has no equality of its own, and where values must be identical: the
//! stored bytes of a row that was built while it was read are not always the same.

use std::cell::RefCell;

use ocqa_engine::control::{Control, Result};
use rustc_hash::FxHashMap;

use super::{Encoder, Equalities};
use crate::pg::ffi::session;
use crate::pg::value::types::Type;
use crate::pg::value::{Value, datum};
use crate::pg::{Datum, check_interrupts};

pub struct Container {
    is_array: bool,
    identical: bool,
    equalities: Equalities,
    /// The encoders of the parts' types, which for `record` only each value knows.
    parts: RefCell<FxHashMap<Type, Encoder>>,
}

impl Container {
    pub fn new(of: Type, identical: bool, equalities: Equalities) -> Self {
        Self { is_array: of.is_array(), identical, equalities, parts: RefCell::default() }
    }

    /// # Safety
    /// `value` has the container's type.
    pub unsafe fn encode(&self, value: Datum, out: &mut Vec<u8>, control: &dyn Control) -> Result<()> {
        session::check_stack();
        let (shape, parts) =
            unsafe { if self.is_array { datum::array_parts(value) } else { datum::row_parts(value) } };
        out.push(shape.len() as u8);
        shape.iter().for_each(|number| out.extend_from_slice(&number.to_be_bytes()));
        for (of, part) in parts {
            check_interrupts();
            let mut known = self.parts.borrow_mut();
            let encoder = known.entry(of).or_insert_with(|| {
                if self.identical { self.equalities.identical(of) } else { self.equalities.encoder(of) }
            });
            // SAFETY: the encoder is that of the part's type, and the part lasts until this returns.
            encoder.encode(part.map(|part| unsafe { Value::new(part, encoder.kind) }), out, control)?;
        }
        Ok(())
    }
}
