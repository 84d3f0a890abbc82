//! Reports crossing the pipe, with both ends on one thread.

use std::os::unix::net::UnixStream;

use criterion::{Criterion, Throughput};
use mesa_arena::Pool;
use mesa_serf_proto::pipe::{BLOCK_BYTES, Order, Parcel, Pipe, Report};
use nix::sys::socket::{setsockopt, sockopt};

const BUFFER_BYTES: usize = 4 << 20;

pub(crate) fn bench(criterion: &mut Criterion) {
    let (near, far) = UnixStream::pair().unwrap();
    setsockopt(&near, sockopt::SndBuf, &BUFFER_BYTES).unwrap();
    let mut driver = Pipe::<Report, Order>::new(near).unwrap();
    let mut keyholder = Pipe::<Order, Report>::new(far).unwrap();
    let pool = Pool::new(4 * BLOCK_BYTES);
    let mut cross = |parcel| {
        driver.queue(parcel);
        loop {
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
