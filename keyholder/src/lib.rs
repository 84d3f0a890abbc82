//! The process of a Mesa node that owns its keys and its disk.

#[allow(dead_code, unused_imports)]
mod crypto;
