//! The three passes of hashing that a frame gets: the publisher's, the driver's and the
//! keyholder's.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use mesa_serf_proto::pipe::BLOCK_BYTES;
use mesa_wire::lockstep::{LEAF_BYTES, Prefix, Subtree, Verifier};

pub(crate) fn bench(criterion: &mut Criterion) {
    let mut message = crate::noise(BLOCK_BYTES);
    let (total_bytes, leaves) = (message.len() as u64, (message.len() / LEAF_BYTES) as u64);
    let root = blake3::hash(&message).into();
    let pairs_of = |tree: &Subtree| -> Vec<_> {
        (0..leaves).map(|leaf| tree.pair(leaf, &[], leaves).unwrap_or([0; 64])).collect()
    };
    let tree = Subtree::new(0, &message);
    let (proof, pairs): (Vec<_>, _) =
        (tree.edge(0).iter().map(|node| node.hash).collect(), pairs_of(&tree));

    let mut group = criterion.benchmark_group("verifier");
    group.throughput(Throughput::Bytes(total_bytes));
    group.bench_function("build tree and pairs", |bencher| {
        bencher.iter(|| pairs_of(&Subtree::new(0, black_box(&message))));
    });
    for batch in [1, 16, 64] {
        group.bench_function(format!("verify {batch} at a time"), |bencher| {
            bencher.iter(|| {
                let mut verifier = Verifier::new(&root, total_bytes, 0, &proof).unwrap();
                for (data, pairs) in message.chunks(batch * LEAF_BYTES).zip(pairs.chunks(batch)) {
                    assert_eq!(verifier.verify(data, pairs), batch);
                }
            });
        });
    }
    group.bench_function("verify a whole frame", |bencher| {
        bencher.iter(|| {
            assert!(Prefix::default().verify(&root, total_bytes, &mut message, &[]).is_some());
        });
    });
}
