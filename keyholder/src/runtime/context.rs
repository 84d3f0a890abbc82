//! How a part's work goes on later, with that part's context and no other.

use std::any::Any;
use std::time::Duration;

use super::{FollowUp, Runtime, Timer, Turn, Turnstile};
use crate::error::Result;

/// Work that is left for later. It is given whatever joins the parts, and cannot look inside that.
pub(crate) type Continuation = Box<dyn FnOnce(&mut dyn Any) + Send>;

/// What a caller wants done with a result, in its own context. [`Context::then`] makes one.
pub(crate) struct Then<T>(Box<Callback<T>>);

pub(crate) type Done<T> = Then<Result<T>>;

type Callback<T> = dyn FnOnce(&mut dyn Any, T) + Send;

/// A closure that runs later in a part's context; one that takes a result too; and a job's.
pub(crate) trait Step<P: Part>: FnOnce(&mut P::Cx<'_>) + Send + 'static {}
pub(crate) trait Sequel<P: Part, T>: FnOnce(&mut P::Cx<'_>, T) + Send + 'static {}
pub(crate) trait Work<T>: FnOnce() -> T + Send + 'static {}

impl<P: Part, F: FnOnce(&mut P::Cx<'_>) + Send + 'static> Step<P> for F {}
impl<P: Part, T, F: FnOnce(&mut P::Cx<'_>, T) + Send + 'static> Sequel<P, T> for F {}
impl<T, F: FnOnce() -> T + Send + 'static> Work<T> for F {}

/// A part's state. Whatever joins the parts says how each one's context is lent.
pub(crate) trait Part: 'static {
    type Cx<'a>;

    fn context(whole: &mut dyn Any) -> Self::Cx<'_>;
}

/// A part's state, and borrows of the lower parts that it uses. [`context!`] declares one.
pub(crate) trait Context {
    type Part: Part;

    fn runtime(&mut self) -> &mut Runtime;

    fn then<T: 'static>(then: impl Sequel<Self::Part, T>) -> Then<T> {
        Then::within::<Self::Part>(then)
    }

    fn later(then: impl Step<Self::Part>) -> Continuation {
        within::<Self::Part>(then)
    }

    /// Runs `work` off the event loop, then `then` on it.
    fn work<T: Send + 'static>(&mut self, work: impl Work<T>, then: impl Sequel<Self::Part, T>) {
        self.runtime().start_job(work, Self::then(then));
    }

    /// Runs `then` as soon as the signals and answers so far have been passed on.
    fn next(&mut self, then: impl Step<Self::Part>) {
        self.runtime().follow_ups.push(FollowUp::Run(Self::later(then)));
    }

    /// Runs `then` once the present event has been handled.
    fn defer(&mut self, then: impl Step<Self::Part>) {
        self.runtime().defer(Self::later(then));
    }

    fn after(&mut self, delay: Duration, then: impl Step<Self::Part>) -> Timer {
        self.runtime().after(delay, Self::later(then))
    }

    /// Runs `then` once every change made so far is durable.
    fn when_durable(&mut self, then: impl Step<Self::Part>) {
        self.runtime().await_commit(Self::later(then));
    }

    /// Runs `then` once every change made so far is durable, or has failed to become so.
    fn when_durable_or_stuck(&mut self, then: impl Step<Self::Part>) {
        self.runtime().await_any_outcome(Self::later(then));
    }

    /// Runs `then` once no other work has a turn at `turnstile`.
    fn in_turn(&mut self, turnstile: Turnstile, then: impl Sequel<Self::Part, Turn>) {
        self.runtime().await_turn(turnstile, Self::then(then));
    }

    /// Runs `work` off the event loop once it is its turn, then `then` on it.
    fn work_in_turn<T: Send + 'static>(
        &mut self,
        turnstile: Turnstile,
        work: impl Work<T>,
        then: impl Sequel<Self::Part, T>,
    ) {
        self.runtime().start_job_in_turn(turnstile, work, Self::then(then));
    }
}

impl<T: 'static> Then<T> {
    pub(super) fn within<P: Part>(then: impl Sequel<P, T>) -> Self {
        Self(Box::new(|whole, result| then(&mut P::context(whole), result)))
    }

    /// For a caller that needs no word of the result.
    pub(crate) fn nothing() -> Self {
        Self(Box::new(|_, _| {}))
    }

    pub(crate) fn with(self, result: T) -> Continuation
    where
        T: Send,
    {
        Box::new(|whole| self.0(whole, result))
    }
}

fn within<P: Part>(then: impl Step<P>) -> Continuation {
    Box::new(|whole| then(&mut P::context(whole)))
}

/// Declares a part's context: the time, the runtime, and the state that it may borrow.
macro_rules! context {
    ($name:ident of $part:ty { $($field:ident: $state:ty),* }) => {
        pub(crate) struct $name<'a> {
            pub(crate) now: std::time::Instant,
            pub(crate) runtime: &'a mut $crate::runtime::Runtime,
            $(pub(crate) $field: &'a mut $state,)*
        }

        impl $crate::runtime::Context for $name<'_> {
            type Part = $part;

            fn runtime(&mut self) -> &mut $crate::runtime::Runtime {
                debug_assert_eq!(self.now, self.runtime.now(), "a context lasts for one event");
                self.runtime
            }
        }
    };
}

/// Declares methods that each lend some of `self`'s fields to a lower part, as its context.
/// `a = b` lends the field `b` as the trait object `a`.
macro_rules! lend {
    ($($vis:vis fn $name:ident() -> $cx:ident { $($field:ident $(= $own:ident)?),* })*) => {$(
        $vis fn $name(&mut self) -> $cx<'_> {
            let now = self.runtime.now();
            $cx { now, runtime: &mut self.runtime, $($field: lend!(@field self $field $($own)?)),* }
        }
    )*};
    (@field $self:ident $field:ident) => { &mut $self.$field };
    (@field $self:ident $field:ident $own:ident) => { $self.$own.as_mut() };
}

pub(crate) use {context, lend};
