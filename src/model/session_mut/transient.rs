//! What a call can do to flash messages, and to a login that waits for its second factor.

use std::mem;

use super::SessionMut;
use crate::{
    Error,
    model::{FirstFactor, Flash, SessionData, Transient},
};

impl SessionMut<'_, '_> {
    fn transient(&self) -> Option<&Transient> {
        self.data()?.transient.as_deref()
    }

    /// It creates the session, unless `change` leaves nothing to keep.
    pub(crate) fn change_transient<T>(
        &mut self,
        change: impl FnOnce(&mut Transient) -> T,
    ) -> Result<T, Error> {
        let mut transient = self.transient().cloned().unwrap_or_default();
        let answer = change(&mut transient);
        let transient = transient.into_shared();
        if transient.as_deref() != self.transient() {
            let attributes = self.attributes()?.into_owned();
            self.change(|data| SessionData { attributes, transient, ..data })?;
        }
        Ok(answer)
    }

    pub(crate) fn has_flashes(&self) -> bool {
        self.transient().is_some_and(|transient| !transient.flashes.is_empty())
    }

    pub(crate) fn take_flashes(&mut self) -> Result<Vec<Flash>, Error> {
        self.change_transient(|transient| mem::take(&mut transient.flashes))
    }

    /// The login that waits for its second factor here, unless it has expired.
    pub(crate) fn first_factor(&self) -> Option<&FirstFactor> {
        let first = self.transient()?.first_factor.as_ref();
        first.filter(|first| self.now() < first.expires && (!first.is_complete || self.is_repeat()))
    }
}
