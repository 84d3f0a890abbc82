use super::*;

/// A message cut into fragments straight from the protocol's definitions, with no shared code.
#[derive(Debug, Default, PartialEq)]
struct Stream {
    proof: Vec<Hash>,
    fragments: Vec<(Vec<u8>, Option<Pair>)>,
}

fn message(bytes: usize) -> Vec<u8> {
    let mut message = vec![0; bytes];
    fastrand::Rng::with_seed(bytes as u64).fill(&mut message);
    message
}

fn reference(message: &[u8], scale: u32) -> Stream {
    let size = LEAF_BYTES << scale;
    let count = message.len().div_ceil(size);
    let span = |start: usize, end: usize| {
        hash::subtree(
            (start << scale) as u64,
            &message[start * size..message.len().min(end * size)],
        )
    };
    let mut proof = vec![if count == 1 { blake3::hash(message).into() } else { span(0, 1) }];
    proof.extend((0..).map(|bit| 1 << bit).take_while(|&w| w < count).map(|w| span(w, 2 * w)));
    let fragments = message.chunks(size).enumerate().map(|(i, data)| {
        let w = i & i.wrapping_neg();
        let pair = (i > 0 && i + 2 * w < count).then(|| {
            [span(i + w, i + 2 * w), span(i + 2 * w, i + 3 * w)].concat().try_into().unwrap()
        });
        (data.to_vec(), pair)
    });
    Stream { proof, fragments: fragments.collect() }
}

fn regroup(message: &[u8], from: u32, to: u32) -> Stream {
    let root = blake3::hash(message).into();
    let input = reference(message, from);
    let mut regrouper =
        Regrouper::new(&root, message.len() as u64, &input.proof, from, to).unwrap();
    let mut output = Stream { proof: vec![root], fragments: Vec::new() };
    for (data, pair) in &input.fragments {
        let mut forged = data.clone();
        forged[0] ^= 1;
        assert!(!regrouper.push(&forged, pair.as_ref(), |_| panic!("a forgery came out")));
        assert!(regrouper.push(data, pair.as_ref(), |piece| match piece {
            Regrouped::Proof(proof) => output.proof = proof.to_vec(),
            Regrouped::Fragment { number, data, pair } => {
                assert_eq!(number, output.fragments.len() as u64);
                output.fragments.push((data.to_vec(), pair));
            }
        }));
    }
    output
}

fn sizes() -> impl Iterator<Item = usize> {
    (1..=35).chain([64, 65, 129]).flat_map(|leaves| [leaves * 1024 - 1023, leaves * 1024])
}

#[test]
fn regrouping_gives_the_stream_that_the_publisher_would_have_sent() {
    for message in sizes().map(message) {
        for from in [0, 1, 3, 5, MAX_SCALE] {
            for to in [0, 1, 2, 5, MAX_SCALE] {
                let same = regroup(&message, from, to) == reference(&message, to);
                assert!(same, "{} bytes from scale {from} to {to}", message.len());
            }
        }
    }
}

#[test]
fn a_message_of_several_of_the_largest_fragments_regroups_both_ways() {
    let message = message((128 << 20) + 5000);
    assert!(regroup(&message, MAX_SCALE, 12) == reference(&message, 12));
    assert!(regroup(&message, 12, MAX_SCALE) == reference(&message, MAX_SCALE));
}

#[test]
fn a_batch_stops_at_its_first_bad_leaf_or_pair_and_can_go_on() {
    let message = message(200 * 1024 + 1);
    let stream = reference(&message, 0);
    let pairs: Vec<Pair> =
        stream.fragments.iter().map(|(_, pair)| pair.unwrap_or([0; 64])).collect();
    let root = blake3::hash(&message).into();
    let mut verifier = Verifier::new(&root, message.len() as u64, 0, &stream.proof).unwrap();

    let mut bad_data = message.clone();
    bad_data[70 * 1024 + 5] ^= 1;
    assert_eq!(verifier.verify(&bad_data, &pairs), 70);
    let mut bad_pairs = pairs.clone();
    bad_pairs[141][63] ^= 1;
    assert_eq!(verifier.verify(&message[70 * 1024..], &bad_pairs[70..]), 71);
    assert_eq!(verifier.verify(&message[141 * 1024..], &pairs[141..]), 60);
}

#[test]
fn a_proof_must_fit_both_the_root_and_the_total() {
    let message = message(9000);
    let root = blake3::hash(&message).into();
    let proof = reference(&message, 0).proof;
    assert_eq!(first_page_root(9000, proof.as_flattened()), Some(root));
    assert_eq!(first_page_root(90_000, proof.as_flattened()), None);
    assert!(Verifier::new(&[0; 32], 9000, 0, &proof).is_none());
    assert!(Verifier::new(&root, 90_000, 0, &proof).is_none());
    assert!(Verifier::new(&root, u64::MAX, 0, &proof).is_none());
}

#[test]
fn frames_of_any_length_verify_and_each_frontier_resumes_the_stream() {
    let mut rng = fastrand::Rng::with_seed(3);
    for mut message in sizes().map(message) {
        let total = message.len() as u64;
        let root = blake3::hash(&message).into();
        let stream = reference(&message, 0);
        let (mut prefix, mut frontier, mut leaf) = (Prefix::default(), stream.proof.clone(), 0);
        while leaf < stream.fragments.len() {
            let mut verifier = Verifier::resume(total, 0, leaf as u64, &frontier).unwrap();
            let end = (leaf + rng.usize(1..20)).min(stream.fragments.len());
            for (data, pair) in &stream.fragments[leaf..end] {
                assert_eq!(verifier.verify(data, &[pair.unwrap_or([0; 64])]), 1);
            }
            frontier = verifier.frontier();
            let bytes = leaf * 1024..(end * 1024).min(message.len());

            let mut forged = message[bytes.clone()].to_vec();
            forged[0] ^= 1;
            assert!(prefix.verify(&root, total, &mut forged, &frontier).is_none());
            let frame = &mut message[bytes.clone()];
            if let Some((first, rest)) = frontier.split_first() {
                let forged = [&[first.map(|byte| !byte)], rest].concat();
                assert!(prefix.verify(&root, total, frame, &forged).is_none());
            }
            let verified = prefix.verify(&root, total, frame, &frontier).unwrap();
            assert_eq!(verified.offset(), bytes.start as u64);

            if end < stream.fragments.len() {
                let mut at_once = Prefix::default();
                at_once.extend(&message[..bytes.end]);
                assert!(at_once.matches(&prefix));
            }
            leaf = end;
        }
    }
}
