//! actix-session 0.11 keeps JSON texts, which pass in both directions byte for byte.

use actix_session_0_11::{Session, SessionExt, SessionStatus};
use actix_web::dev::ServiceRequest;
use serde_json::value::RawValue;

use super::{ForeignSession, RawChanges, Status};
use crate::model::Attributes;

impl ForeignSession for Session {
    fn of(request: &ServiceRequest) -> Self {
        request.get_session()
    }

    fn fill(&self, attributes: &Attributes) {
        for (name, json) in attributes.iter() {
            if let Some(value) = read(json) {
                self.insert(name, value).expect("raw JSON is written as it is");
            }
        }
    }

    fn changes_since(&self, filled: &Attributes) -> serde_json::Result<RawChanges> {
        let entries = self.entries();
        let removed = (filled.iter())
            .filter(|(name, json)| !entries.contains_key(*name) && read(json).is_some())
            .map(|(name, _)| Ok((name.to_owned(), None)));
        let written = (entries.iter())
            .filter(|(name, json)| filled.get(name) != Some(json))
            .map(|(name, json)| Ok((name.clone(), Some(RawValue::from_string(json.clone())?))));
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
fn read(json: &str) -> Option<&RawValue> {
    serde_json::from_str(json).ok()
}
