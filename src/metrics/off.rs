use super::Operation;
use crate::{Error, Event, model::Usage};

#[derive(Clone)]
pub(crate) struct Metrics(());

pub(crate) struct Started;

impl Metrics {
    pub(crate) fn register() -> Self {
        Self(())
    }

    pub(crate) fn start(&self, _: Operation) -> Started {
        Started
    }

    pub(crate) fn finish_call(&self, _: Started, _: Option<&Error>) {}

    pub(crate) fn finish_store_call<T, E>(&self, _: Started, _: &Result<T, E>) {}

    pub(crate) fn count_conflict(&self) {}

    pub(crate) fn count_event(&self, _: &Event) {}

    pub(crate) fn shift_awake(&self, _: i8) {}

    pub(crate) fn replace(&self, _: Usage, _: Usage) {}
}
