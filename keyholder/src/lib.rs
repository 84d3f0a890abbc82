//! The process of a Mesa node that owns its keys and its disk.
