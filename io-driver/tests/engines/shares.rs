//! One peer fills a budget, and another is served as if it had not.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use mesa_io_driver::Config;
use mesa_wire::Ship;

use crate::net::{NEC, Net, STAR, address};
use crate::value::Value;

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);

fn pair() -> (Net, SocketAddr, SocketAddr) {
    let (mut net, publisher, reader) = (Net::new(), address(2), address(1));
    net.add(publisher, STAR, &Config::default());
    net.add(reader, NEC, &Config::default());
    (net, publisher, reader)
}

/// Starts a download from each of `count` ships that are far away, and lose one page in four.
fn crawl(net: &mut Net, reader: SocketAddr, count: u16, bytes: usize) -> Vec<u64> {
    net.delay = |from| if from > address(99) { SECOND / 5 } else { SECOND / 1000 };
    let mut sent = BTreeMap::new();
    net.filter = Box::new(move |from, _, _| {
        let sent = sent.entry(from).or_insert(0);
        *sent += 1;
        from < address(99) || *sent % 4 > 0
    });
    let start = |number: u16| {
        let (at, ship) = (address(100 + number), Ship::new(u128::from(number + 1) << 16));
        let value = Value::new(ship, "slow", bytes);
        net.add(at, ship, &Config::default());
        net.publish(at, &value);
        net.read(reader, &value.topic, at)
    };
    (0..count).map(start).collect()
}

#[test]
fn downloads_that_crawl_give_their_frames_to_one_that_does_not_and_still_finish() {
    for (count, bytes) in [(24, MIB + 5000), (4, MIB)] {
        let (mut net, publisher, reader) = pair();
        let value = Value::new(STAR, "a", if bytes > MIB { 3 * MIB } else { MIB });
        net.publish(publisher, &value);
        let slow = crawl(&mut net, reader, count, bytes);
        net.run_for(3 * SECOND);
        let read = net.read(reader, &value.topic, publisher);
        let taken = net.finish_reads(reader, &[read]);
        assert!(taken < SECOND / 5, "{taken:?} beside {count}");
        net.finish_reads(reader, &slow);
        assert_eq!(net.figure(reader, "download_bytes"), 0);
    }
}

#[test]
fn thousands_of_reads_of_one_value_do_not_starve_another() {
    for bytes in [10, 20_000] {
        let (mut net, publisher, reader) = pair();
        let [popular, other] = ["a", "b"].map(|path| Value::new(STAR, path, bytes));
        net.publish(publisher, &other);
        net.route(reader, STAR, publisher);
        let crowd: Vec<_> =
            (0..5000).map(|_| net.read(reader, &popular.topic, publisher)).collect();
        net.run_for(10 * SECOND);
        net.publish(publisher, &popular);
        net.run_for(SECOND / 200);
        let read = net.read(reader, &other.topic, publisher);
        let taken = net.finish_reads(reader, &[read]);
        assert!(taken < SECOND / 20, "{taken:?} for {bytes} bytes");
        let taken = net.finish_reads(reader, &crowd);
        assert!(taken < 2 * SECOND, "{taken:?} for the crowd of {bytes} bytes");
        assert_eq!(net.figure(reader, "overload"), 0);
    }
}
