use super::{Engine, route::Letter};
use crate::{
    Error,
    model::{Lifecycle, Parent, Serial},
};

/// The calls that wait for a session of one parent to end.
pub(super) struct Watchers {
    letters: Vec<Letter>,
    /// What they last saw. Only a change in it can end their wait.
    shape: Shape,
}

type Shape = (Lifecycle, u32, Serial, usize);

fn shape(parent: &Parent) -> Shape {
    (parent.lifecycle, parent.generation, parent.last_serial, parent.children.len())
}

impl Watchers {
    pub(super) fn new() -> Self {
        Self { letters: Vec::new(), shape: (Lifecycle::NotCreated, 0, 0, 0) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.letters.is_empty()
    }

    /// They have a bound of their own, so that they never crowd out other calls.
    pub(super) fn add(&mut self, mut letter: Letter, engine: &Engine) {
        let max = engine.settings.max_waiting_per_parent;
        if self.letters.len() >= max {
            self.drop_abandoned();
        }
        if self.letters.len() >= max {
            return letter.open().fail(engine.parent_is_busy());
        }
        letter.release();
        self.letters.push(letter);
    }

    pub(super) fn drop_abandoned(&mut self) {
        self.letters
            .extract_if(.., |letter| letter.job().is_abandoned())
            .for_each(|letter| drop(letter.open()));
    }

    /// Answers those whose session has ended.
    pub(super) fn review(&mut self, parent: &mut Parent, engine: &Engine) {
        if std::mem::replace(&mut self.shape, shape(parent)) == self.shape {
            return;
        }
        let mut step = engine.step();
        let is_over = |letter: &mut Letter| {
            letter.job().run(parent, &mut step);
            !letter.job().waits()
        };
        self.letters.extract_if(.., is_over).for_each(|letter| letter.open().finish());
    }

    pub(super) fn fail(&mut self, error: &Error) {
        self.letters.drain(..).for_each(|letter| letter.open().fail(error.clone()));
    }
}
