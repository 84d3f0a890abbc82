//! Where a download goes: files that exist, pipes, and whatever else `-o` can name.
