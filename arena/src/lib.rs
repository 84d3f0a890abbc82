//! Pooled bump arenas under a byte budget.
