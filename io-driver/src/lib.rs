//! The packet-handling process of a Mesa node, which holds no keys.
