//! What can be found wrong.

#[derive(Debug)]
pub(crate) struct Violation {
    pub(crate) check: Check,
    pub(crate) text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Check {
    /// A host is given only the bytes that were published, and a saved file is durable.
    PublishedBytes,
    /// Pleas and boons arrive once and in order, and each plea gets the answer that it was given.
    OnceInOrder,
    /// No checkpoint claims more than its file durably holds.
    HonestRecord,
    /// Each process's heap stays within its budget.
    Memory,
    /// Everything finishes once the faults stop.
    Finishes,
    /// A keyholder never kills an honest driver, nor sends a reply that makes no sense.
    Protocol,
}

impl Check {
    pub(crate) fn fail<T>(self, text: String) -> Result<T, Violation> {
        Err(Violation { check: self, text })
    }

    pub(crate) fn require(self, holds: bool, text: impl Fn() -> String) -> Result<(), Violation> {
        if holds { Ok(()) } else { self.fail(text()) }
    }
}
