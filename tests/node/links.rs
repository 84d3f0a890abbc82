//! Narrow paths, and addresses and links that change.
