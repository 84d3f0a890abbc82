//! One read from several lanes.

use mesa_io_driver::Config;

use crate::net::{NEC, Net, STAR, address};
use crate::value::Value;

#[test]
fn a_read_uses_every_lane_and_drops_one_that_lies_or_dies() {
    let (mut net, reader, value) = (Net::new(), address(9), Value::new(STAR, "a", 8 << 20));
    let mut lie = value.clone();
    lie.bytes.iter_mut().for_each(|byte| *byte ^= 1);
    let lanes @ [one, other, liar, mortal] = [1, 2, 3, 4].map(address);
    for lane in lanes {
        net.add(lane, STAR, &Config::default());
        net.publish(lane, if lane == liar { &lie } else { &value });
    }
    let mut packets = 0;
    net.filter = Box::new(move |from, _, _| {
        packets += u32::from(from == mortal);
        from != mortal || packets < 100
    });
    net.add(reader, NEC, &Config::default());
    net.read_afresh(reader, &value.topic, &lanes, &Config::default());
    net.finish();
    let kib = [one, other, liar, mortal].map(|lane| net.node(lane).sent_bytes >> 10);
    assert!(kib[0].min(kib[1]) > 2000 && kib[2].max(kib[3]) < 1000, "{kib:?}");
    assert!(net.figure(reader, "forged") > 0);
}
