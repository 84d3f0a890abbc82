//! A dead peer, or a host that does not read, holds up no other's reads.
