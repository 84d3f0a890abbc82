//! The formats that Mesa shares with Urbit: ships, paths, nouns, packets and Lockstep trees.
