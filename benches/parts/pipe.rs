//! Reports crossing the pipe, with both ends on one thread.

use criterion::{Criterion, Throughput};
use mesa_arena::Pool;
use mesa_serf_proto::pipe::{BLOCK_BYTES, Order, Parcel, Pipe, Report, pair};

pub(crate) fn bench(criterion: &mut Criterion) {
    let [near, far] = pair().unwrap();
    let mut driver = Pipe::<Report, Order>::new(near).unwrap();
    let mut keyholder = Pipe::<Order, Report>::new(far).unwrap();
    let pool = Pool::new(4 * BLOCK_BYTES);
    let mut cross = |parcel| {
        driver.queue(parcel);
        loop {
            keyholder.flush().unwrap();
            driver.receive(|_| Ok(None)).unwrap();
            driver.flush().unwrap();
            if let Some(parcel) = keyholder.receive(|lengths| Ok(pool.take(lengths))).unwrap() {
                return parcel;
            }
        }
    };

    let mut group = criterion.benchmark_group("pipe");
    group.bench_function("small report", |bencher| {
        bencher.iter(|| cross(Report::Silence { read: 1, silent: true }.into()));
    });
    group.throughput(Throughput::Bytes(BLOCK_BYTES as u64));
    group.bench_function("frame", |bencher| {
        bencher.iter(|| {
            let (bytes, frontier) = (BLOCK_BYTES as u32, vec![[1; 32]; 10]);
            let message = Report::Frame { read: 1, bytes, frontier };
            cross(Parcel { message, bulk: pool.take([BLOCK_BYTES, 0]) })
        });
    });
}
