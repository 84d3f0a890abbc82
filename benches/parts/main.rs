//! Criterion benchmarks of the parts on the fast path: `cargo bench --bench parts`.

mod arenas;
mod packets;
mod pipe;
mod verifier;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    packets::codec(&mut criterion);
    packets::checksum(&mut criterion);
    verifier::bench(&mut criterion);
    arenas::bench(&mut criterion);
    pipe::bench(&mut criterion);
    criterion.final_summary();
}

fn noise(bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
}
