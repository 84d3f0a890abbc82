//! Nouns as text, for people and for scripts.

pub(crate) mod json;
pub(crate) mod payload;
pub(crate) mod tang;
