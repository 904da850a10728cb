//! Figures for the `metrics` facade. Without the feature, the same calls compile to nothing.

#[cfg_attr(not(feature = "metrics"), path = "off.rs")]
mod sink;

pub(crate) use sink::Metrics;

/// What a latency is of.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Read,
    Write,
    StoreLoad,
    StoreCommit,
    /// A look at a store's indexes or clock.
    StoreQuery,
}
