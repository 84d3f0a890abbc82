//! Filling a frame in a reused arena, beside one in fresh memory.

use std::hint::black_box;

use criterion::Criterion;
use mesa_arena::Pool;
use mesa_serf_proto::pipe::BLOCK_BYTES;

const BUDGET_BYTES: usize = 4 * BLOCK_BYTES;

pub(crate) fn bench(criterion: &mut Criterion) {
    let fill = |pool: &Pool| black_box(pool.take([BLOCK_BYTES]).unwrap().bytes_mut()).fill(1);
    let pool = Pool::new(BUDGET_BYTES);
    let mut group = criterion.benchmark_group("arenas");
    group.bench_function("take and give back", |bencher| {
        bencher.iter(|| pool.take([black_box(BLOCK_BYTES)]).unwrap());
    });
    group.bench_function("fill a reused frame", |bencher| bencher.iter(|| fill(&pool)));
    group.bench_function("fill a new frame", |bencher| {
        bencher.iter(|| fill(&Pool::new(BUDGET_BYTES)));
    });
}
