//! A ship with nothing to say is not taken for one that is gone.
