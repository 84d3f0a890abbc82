//! Bundles, mirrors, folders of bundles, and evidence against a publisher.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use mesa_serf_proto::host::{Audience, Protocol, Request, Source, Space};
use mesa_wire::Noun;
use mesa_wire::packet::Part;
use nix::sys::signal::Signal;

use crate::support::{
    BUD, Gate, Job, MIB, Node, Sample, Socket, ZOD, files_under, fragment_of, noun, path,
    public_name, random_atom, wait_until,
};

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Exports to a file beside the node's pier.
fn export(node: &Node, name: &str, args: &[&str]) -> PathBuf {
    let file = node.file(name);
    node.run(&[&["export", "-o", text(&file)], args].concat()).success();
    file
}

fn held(node: &Node) -> usize {
    node.run(&["mirror", "list", "--json"]).json().as_array().unwrap().len()
}

fn get_offline(reader: &Node, at: &str, flags: &[&str]) -> Vec<u8> {
    reader.run(&[&["get", "~zod", at], flags].concat()).success()
}

#[test]
fn a_third_ship_reads_from_the_second_with_the_publisher_stopped() {
    let ((mut publisher, mut mirror), reader) = (Node::pair(), Node::start(BUD));
    reader.meet(publisher.identity());
    let samples = [0, 1000, 5000, MIB, 20 * MIB + 1].map(Sample::random);
    for (index, sample) in samples.iter().enumerate() {
        let at = format!("/file/{index}");
        publisher.publish(&at, sample, &[]);
        let bundle = export(&publisher, "bundle", &[&at]);
        assert_eq!(mirror.run(&["import", text(&bundle)]).text(), format!("~zod /publ/1{at}\n"));
    }
    publisher.stop(Signal::SIGTERM).success();
    mirror.crash_and_resume();
    for (index, sample) in samples.iter().enumerate() {
        let at = format!("/file/{index}");
        reader.assert_downloaded(reader.download(ZOD, &at, mirror.address, "copy"), "copy", sample);
        sample.assert_read_from(&get_offline(&mirror, &at, &[])[..]);
    }
    assert!(reader.status()["peers"][0]["lane"].is_null(), "a mirror is no route to the publisher");
    let again = export(&mirror, "again", &["~zod", "/file/4"]);
    assert!(fs::read(again).unwrap() == fs::read(publisher.file("bundle")).unwrap());

    (0..5).for_each(|index| {
        drop(mirror.run(&["mirror", "remove", "~zod", &format!("/file/{index}")]).success())
    });
    wait_until("the space to be freed", || files_under(&mirror.pier().join("values")).is_empty());
    let _get = reader.download(ZOD, "/file/1", mirror.address, "copy");
    wait_until("the peek to be dropped", || mirror.count("drops", "not_ours") > 0);
}

#[test]
fn a_fetched_value_is_mirrored_and_an_unserved_one_is_not() {
    let ((mut publisher, mirror), reader) = (Node::pair(), Node::start(BUD));
    reader.meet(publisher.identity());
    let sample = Sample::random(3 * MIB);
    for at in ["/fetched", "/unserved"] {
        publisher.publish(at, &sample, &[]);
    }
    mirror
        .run(&["mirror", "add", "~zod", "/fetched", "--via", &publisher.address.to_string()])
        .success();
    let piped = publisher.run(&["export", "/unserved"]).success();
    Job::with_input(&mut mirror.command(&["import", "--no-serve", "-"]), &piped).finish().success();
    publisher.stop(Signal::SIGTERM).success();
    reader.assert_downloaded(
        reader.download(ZOD, "/fetched", mirror.address, "copy"),
        "copy",
        &sample,
    );
    let _get = reader.download(ZOD, "/unserved", mirror.address, "copy");
    wait_until("the peek to be dropped", || mirror.count("drops", "not_ours") > 0);
}

#[test]
fn private_values_stay_encrypted() {
    let ((mut publisher, reader), courier) = (Node::pair(), Node::start(BUD));
    courier.meet(publisher.identity());
    let key = zeroize::Zeroizing::new([5; 32]);
    for node in [&publisher, &reader] {
        node.host().perform(Request::GroupAdd { ship: ZOD, group: 3, key: key.clone() });
    }
    // Whatever its shift in the jam, this would show as a run of equal bytes.
    let sample = Sample::of(&[0xff; 50_000]);
    let [private, shared] = [["--to", "~nec"], ["--group", "3"]].map(|flags| {
        publisher.publish("/secret", &sample, &flags);
        let bundle = export(&publisher, &flags[0][2..], &[&["/secret"], &flags[..]].concat());
        let bytes = fs::read(&bundle).unwrap();
        assert!(
            !bytes.windows(8).any(|run| run == [0xff; 8])
                && !bytes.windows(6).any(|run| run == b"secret")
        );
        bundle
    });
    let via = publisher.address.to_string();
    let fetched = export(&reader, "fetched", &["~zod", "/secret", "--private", "--via", &via]);
    assert!(fs::read(fetched).unwrap() == fs::read(&private).unwrap());
    publisher.stop(Signal::SIGTERM).success();

    courier.run(&["import", text(&private)]).refusal("for ~nec alone");
    reader.run(&["import", text(&private)]).success();
    sample.assert_read_from(&get_offline(&reader, "/secret", &["--private"])[..]);
    courier.run(&["import", text(&shared)]).success();
    let lane = courier.address.to_string();
    sample
        .assert_read_from(&get_offline(&reader, "/secret", &["--group", "3", "--via", &lane])[..]);
}

#[test]
fn a_cut_altered_or_misnamed_bundle_is_refused_and_nothing_is_kept() {
    let ((publisher, importer), stranger) = (Node::pair(), Node::start(BUD));
    publisher.publish("/file", &Sample::random(2 * MIB), &[]);
    let bundle = export(&publisher, "bundle", &["/file"]);
    let good = fs::read(&bundle).unwrap();
    let flip = |index: usize| {
        let mut bytes = good.clone();
        bytes[index] ^= 2;
        bytes
    };
    let (rift, root, signature, name) = (32, 44, 100, 143);
    for (bytes, cause) in [
        (Vec::new(), "not a bundle"),
        (b"plain text".to_vec(), "not a bundle"),
        (good[..100].to_vec(), "cut short"),
        (good[..good.len() - 1].to_vec(), "cut short"),
        ([&good[..], b"\n"].concat(), "altered"),
        (flip(12), "version 3"),
        (flip(rift), "rift 2"),
        (flip(root), "altered"),
        (flip(signature), "altered"),
        (flip(name + "publ/".len()), "life 3"),
        (flip(name + "publ/1/".len()), "misnamed"),
        (flip(500), "altered"),
        (flip(512), "altered"),
        (flip(good.len() - 1), "altered"),
    ] {
        fs::write(importer.file("bad"), bytes).unwrap();
        importer.run(&["import", text(&importer.file("bad"))]).refusal(cause);
    }
    let renamed = importer.file(&format!("{}.mesa", "0".repeat(32)));
    fs::copy(&bundle, &renamed).unwrap();
    importer.run(&["import", text(&renamed)]).refusal("misnamed");
    stranger.run(&["import", text(&bundle)]).refusal("keys of ~zod are unknown");
    assert_eq!(held(&importer), 0);
    wait_until("the copies to go", || files_under(&importer.pier().join("values")).is_empty());
    publisher
        .run(&["export", "/other", "-o", text(&publisher.file("other"))])
        .refusal("nothing is published");
}

#[test]
fn a_folder_is_the_first_source_for_its_prefix() {
    let (publisher, reader) = Node::pair();
    let (folder, sample) = (publisher.file("usb"), Sample::random(MIB));
    fs::create_dir(&folder).unwrap();
    for at in ["/films/1", "/films/2", "/films/3", "/books/1"] {
        publisher.publish(at, &sample, &[]);
    }
    let into_folder =
        |at| publisher.run(&["export", at, "-o", text(&folder)]).text().trim_end().to_owned();
    let [first, third, _] = ["/films/1", "/films/3", "/books/1"].map(into_folder);
    export(&publisher, "usb/any name", &["/films/2"]);
    reader.run(&["folder", "add", "~zod", "/films", text(&folder)]).success();
    for at in ["/films/1", "/films/2"] {
        sample.assert_read_from(&get_offline(&reader, at, &[])[..]);
    }
    assert_eq!((held(&reader), reader.count("counters", "packets_out")), (0, 0));
    assert!(!reader.run(&["get", "~zod", "/books/1", "--timeout", "0.3"]).status.success());

    fs::copy(first, third).unwrap();
    let outcome = Job::start(&mut reader.get(ZOD, "/films/3", publisher.address)).finish();
    assert!(outcome.stderr.contains("misnamed"), "{}", outcome.stderr);
    sample.assert_read_from(&outcome.success()[..]);

    reader.run(&["folder", "remove", "~zod", "/films"]).success();
    assert_eq!(reader.run(&["folder", "list", "--json"]).text(), "[]\n");
}

#[test]
fn a_get_from_a_folder_drops_only_what_nothing_else_needs() {
    let (publisher, reader) = Node::pair();
    let (folder, sample) = (publisher.file("usb"), Sample::random(40 * MIB));
    fs::create_dir(&folder).unwrap();
    publisher.publish("/film", &sample, &[]);
    let bundle = export(&publisher, "usb/film", &["/film"]);
    reader.run(&["folder", "add", "~zod", "/", text(&folder)]).success();
    let start_get = || {
        let (mut output, writer) = std::io::pipe().unwrap();
        // Reading the pipe has no deadline of its own.
        let args = ["get", "~zod", "/film", "--timeout", "300"];
        let get = Job::with_output(&mut reader.command(&args), writer);
        let mut first = [0];
        output.read_exact(&mut first).unwrap();
        (get, Cursor::new(first).chain(output))
    };
    let finish = |(get, output): (Job, _)| {
        sample.assert_read_from(output);
        get.finish().success();
    };
    let [first, second] = [start_get(), start_get()];
    finish(first);
    // The second must start again, and has no network to turn to.
    reader.keyholder().kill();
    finish(second);
    let values = reader.pier().join("values");
    wait_until("the copies to go", || files_under(&values).is_empty());

    let again = export(&reader, "again", &["~zod", "/film"]);
    assert!(fs::read(again).unwrap() == fs::read(&bundle).unwrap());
    let get = start_get();
    reader.run(&["import", text(&bundle)]).success();
    finish(get);
    wait_until("the lent copy to go", || files_under(&values).len() == 1);
    assert_eq!(held(&reader), 1);
}

#[test]
fn two_signed_values_are_the_publishers_fault_and_both_are_kept() {
    let ((publisher, importer), twin) = (Node::pair(), Node::start(ZOD));
    let bundles = [(&publisher, "[%txt 'one']"), (&twin, "[%txt 'two']")].map(|(node, value)| {
        node.host().publish(Audience::Public, "/word", &noun(value));
        export(node, "bundle", &["/word"])
    });
    importer.run(&["import", text(&bundles[0]), text(&bundles[0])]).success();
    importer.run(&["import", text(&bundles[1])]).refusal("the publisher's fault");
    let contents = |files: &[PathBuf]| {
        files.iter().map(|file| fs::read(file).unwrap()).collect::<BTreeSet<_>>()
    };
    assert_eq!(contents(&files_under(&importer.pier().join("evidence"))), contents(&bundles));
    let source = Source { ship: ZOD, path: path("/word"), space: Space::Public, via: Vec::new() };
    assert_eq!(importer.host().read(source), noun("[%txt 'one']"));
}

#[test]
fn two_signed_first_pages_in_one_download_are_kept_too() {
    let ((publisher, reader), twin) = (Node::pair(), Node::start(ZOD));
    let (socket, name) = (Socket::new(), public_name(ZOD, "publ/1/file", Part::First));
    let pages = [(&publisher, 1), (&twin, 2)].map(|(node, seed)| {
        node.host().publish(
            Audience::Public,
            "/file",
            &Noun::cell("atom", random_atom(5000, seed)),
        );
        Socket::new().page(node.address, name)
    });
    let mut get = reader.download(ZOD, "/file", socket.address(), "copy");
    let mut answers = pages.iter().cycle();
    // No fragment is ever sent, so the reader goes back to asking for a first page.
    wait_until("the read to fail", || {
        if let Some((peek, from)) = socket.receive_within(Duration::from_millis(10))
            && fragment_of(&peek).is_none()
        {
            socket.send(from, answers.next().unwrap());
        }
        !get.is_running()
    });
    assert!(get.finish().stderr.contains("the publisher's fault"));
    assert_eq!(files_under(&reader.pier().join("evidence")).len(), 2);
}

#[test]
fn a_resumed_download_that_meets_another_value_keeps_both() {
    let ((publisher, mut reader), twin) = (Node::pair(), Node::start(ZOD));
    let [first, second] = [12 * MIB, 12 * MIB + 1].map(Sample::random);
    publisher.publish("/file", &first, &[]);
    twin.publish("/file", &second, &[]);
    let gate = Gate::new(publisher.address, 10 * MIB);
    let get = reader.download(ZOD, "/file", gate.address, "copy");
    let listed = |reader: &Node| reader.run(&["downloads", "--json"]).json()[0].clone();
    wait_until("the download to stall", || listed(&reader)["done_bytes"] == 10 * MIB);
    get.process().signal(Signal::SIGINT);
    assert!(!get.finish().status.success());
    wait_until("the download to pause", || listed(&reader)["active"] == false);
    // This is answered only once the checkpoint before it is durable too.
    reader.publish("/barrier", &Sample::random(1), &[]);
    gate.allow(0);
    reader.crash_and_resume();

    let outcome = reader.download(ZOD, "/file", twin.address, "copy").finish();
    for part in ["the publisher's fault", "`mesa cancel`"] {
        assert!(outcome.stderr.contains(part), "{}", outcome.stderr);
    }
    assert_eq!(files_under(&reader.pier().join("evidence")).len(), 2);
    reader.run(&["cancel", "zod", "/file"]).success();
    reader.assert_downloaded(reader.download(ZOD, "/file", twin.address, "copy"), "copy", &second);
}

#[test]
fn a_held_value_is_read_though_its_publisher_is_pinned_to_legacy() {
    let (publisher, reader) = Node::pair();
    let value = noun("[%txt 'held']");
    publisher.host().publish(Audience::Public, "/word", &value);
    let bundle = export(&publisher, "bundle", &["/word"]);
    let mut host = reader.host();
    host.perform(Request::Pin { ship: ZOD, protocol: Some(Protocol::Legacy) });
    let source = Source { ship: ZOD, path: path("/word"), space: Space::Public, via: Vec::new() };
    let early = host.start_read(source.clone());
    wait_until("the read to open", || reader.count("tables", "open_reads") == 1);
    reader.run(&["import", text(&bundle)]).success();
    assert_eq!(host.value(&early), value);
    assert_eq!(host.read(source), value);
}

/// These files must never be changed or removed.
#[test]
fn bundles_of_version_1_still_open() {
    let (publisher, reader) = Node::pair();
    drop(publisher);
    reader.host().perform(Request::GroupAdd { ship: ZOD, group: 3, key: [5; 32].into() });
    let spaces: [(_, &[&str]); 3] =
        [("public", &[]), ("private", &["--private"]), ("group", &["--group", "3"])];
    for (space, flags) in spaces {
        let file = format!("{}/tests/data/bundles/v1-{space}.mesa", env!("CARGO_MANIFEST_DIR"));
        reader.run(&["import", &file]).success();
        assert_eq!(
            get_offline(&reader, "/fixture", flags),
            format!("a {space} value\n").repeat(100).as_bytes()
        );
    }
}
