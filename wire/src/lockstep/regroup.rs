//! Turning a stream of fragments of one size into a stream of another.

use super::{Hash, LEAF_BYTES, MAX_SCALE, Node, Pair, Subtree, Verifier};
use super::{carries_pair, fragment_count, frontier_spans, scale_proof};

/// Verifies a stream and gives it out in fragments of another size, holding about one of the
/// larger size at a time.
#[derive(Debug)]
pub struct Regrouper {
    verifier: Verifier,
    total_bytes: u64,
    from_scale: u32,
    to_scale: u32,
    /// Verified bytes that have not gone out, and where they start.
    held: Vec<u8>,
    held_leaf: u64,
    /// Going larger: the pair of the first held fragment.
    held_pair: Option<Pair>,
    /// Going smaller: the tree of the held fragment.
    held_tree: Option<Subtree>,
}

/// A piece of the regrouped stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Regrouped<'a> {
    /// The proof at the new size. It comes first, unless the message is now one fragment.
    Proof(&'a [Hash]),
    /// The next fragment.
    Fragment {
        /// Its number.
        number: u64,
        /// Its bytes.
        data: &'a [u8],
        /// The pair that it carries.
        pair: Option<Pair>,
    },
}

impl Regrouper {
    /// Starts on a message as [`Verifier::new`] does, with `proof` at `from_scale`.
    pub fn new(
        root: &Hash,
        total_bytes: u64,
        proof: &[Hash],
        from_scale: u32,
        to_scale: u32,
    ) -> Option<Self> {
        let verifier = Verifier::new(root, total_bytes, from_scale, proof)?;
        (to_scale <= MAX_SCALE).then_some(Self {
            verifier,
            total_bytes,
            from_scale,
            to_scale,
            held: Vec::new(),
            held_leaf: 0,
            held_pair: None,
            held_tree: None,
        })
    }

    /// Takes the next fragment and gives `emit` whatever that completes. Returns `false`, with
    /// nothing changed, if the fragment does not verify.
    #[must_use]
    pub fn push(
        &mut self,
        data: &[u8],
        pair: Option<&Pair>,
        mut emit: impl FnMut(Regrouped<'_>),
    ) -> bool {
        let number = self.verifier.position();
        let fragments = fragment_count(self.total_bytes, self.from_scale);
        let frontier = self.verifier.frontier();
        if data.len() > LEAF_BYTES << self.from_scale
            || pair.is_some() != carries_pair(number, fragments)
            || self.verifier.verify(data, &[*pair.unwrap_or(&[0; 64])]) == 0
        {
            return false;
        }
        if self.to_scale >= self.from_scale {
            self.gather(number, data, pair, &frontier, &mut emit);
        } else {
            self.split(number, data, &frontier, &mut emit);
        }
        true
    }

    fn gather(
        &mut self,
        number: u64,
        data: &[u8],
        pair: Option<&Pair>,
        frontier: &[Hash],
        emit: &mut impl FnMut(Regrouped<'_>),
    ) {
        if number == 0 && fragment_count(self.total_bytes, self.to_scale) > 1 {
            emit(Regrouped::Proof(&scale_proof(frontier, self.to_scale - self.from_scale)));
        }
        if self.held.is_empty() {
            self.held_leaf = number << self.from_scale;
            self.held_pair = pair.copied();
        }
        self.held.extend_from_slice(data);
        if self.held.len() == LEAF_BYTES << self.to_scale || self.has_ended() {
            let number = self.held_leaf >> self.to_scale;
            emit(Regrouped::Fragment { number, data: &self.held, pair: self.held_pair });
            self.held.clear();
        }
    }

    /// The last pairs of one large fragment describe the left edge of the next, so each goes out
    /// only when the next has come.
    fn split(
        &mut self,
        number: u64,
        data: &[u8],
        frontier: &[Hash],
        emit: &mut impl FnMut(Regrouped<'_>),
    ) {
        let first_leaf = number << self.from_scale;
        let tree = Subtree::new(first_leaf, data);
        let spans = frontier_spans(number, fragment_count(self.total_bytes, self.from_scale));
        let beyond = spans.iter().zip(frontier).skip(1);
        let mut finer = tree.edge(self.to_scale);
        finer.extend(
            beyond.map(|(span, &hash)| Node { start: span.start << self.from_scale, hash }),
        );
        if number == 0 && finer.len() > 1 {
            emit(Regrouped::Proof(&finer.iter().map(|node| node.hash).collect::<Vec<_>>()));
        }
        self.emit_held(&finer, emit);
        self.held.extend_from_slice(data);
        self.held_leaf = first_leaf;
        self.held_tree = Some(tree);
        if self.has_ended() {
            self.emit_held(&[], emit);
        }
    }

    fn emit_held(&mut self, frontier: &[Node], emit: &mut impl FnMut(Regrouped<'_>)) {
        let Some(tree) = self.held_tree.take() else { return };
        let leaves = fragment_count(self.total_bytes, 0);
        let numbers = self.held_leaf >> self.to_scale..;
        for (number, data) in numbers.zip(self.held.chunks(LEAF_BYTES << self.to_scale)) {
            let pair = tree.pair(number << self.to_scale, frontier, leaves);
            emit(Regrouped::Fragment { number, data, pair });
        }
        self.held.clear();
    }

    fn has_ended(&self) -> bool {
        self.verifier.position() == fragment_count(self.total_bytes, self.from_scale)
    }
}
