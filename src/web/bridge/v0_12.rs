//! actix-session 0.12 keeps JSON values. They are compared as values, since a stored text need not
//! be the one that its value would be written as.

use actix_session_0_12::{Session, SessionExt, SessionStatus};
use actix_web::dev::ServiceRequest;
use serde_json::{Value, value::to_raw_value};

use super::{ForeignSession, RawChanges, Status};
use crate::model::Attributes;

impl ForeignSession for Session {
    fn of(request: &ServiceRequest) -> Self {
        request.get_session()
    }

    fn fill(&self, attributes: &Attributes) {
        for (name, json) in attributes.iter() {
            if let Some(value) = read(json) {
                self.insert(name, value).expect("a JSON value converts to itself");
            }
        }
    }

    fn changes_since(&self, filled: &Attributes) -> serde_json::Result<RawChanges> {
        let entries = self.entries();
        let removed = (filled.iter())
            .filter(|(name, json)| !entries.contains_key(*name) && read(json).is_some())
            .map(|(name, _)| Ok((name.to_owned(), None)));
        let written = (entries.iter())
            .filter(|(name, value)| filled.get(name).and_then(read).as_ref() != Some(value))
            .map(|(name, value)| Ok((name.clone(), Some(to_raw_value(value)?))));
        removed.chain(written).collect()
    }

    fn status_after_handler(&self) -> Status {
        match self.status() {
            SessionStatus::Changed | SessionStatus::Unchanged => Status::Kept,
            SessionStatus::Renewed => Status::Renewed,
            SessionStatus::Purged => Status::Purged,
        }
    }
}

/// What cannot be read is hidden from the handler and left alone.
fn read(json: &str) -> Option<Value> {
    serde_json::from_str(json).ok()
}
