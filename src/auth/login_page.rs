//! The path to which a browser is sent to log in.

use crate::{
    Error, ErrorKind,
    http::url::{encode_component, is_local},
};

/// A path of this site, in which a segment `{key}` stands for the selected key.
#[derive(Debug, Clone)]
pub(crate) struct LoginPage(pub(super) String);

impl LoginPage {
    pub(super) fn check(&self) -> Result<(), Error> {
        if is_local(&self.0) && !self.0.contains('#') {
            return Ok(());
        }
        let fix = "start it with one `/`, and percent-encode `#`, spaces and all but ASCII";
        let message = format!("the login page {:?} is no path of this site; {fix}", self.0);
        Err(Error::new(ErrorKind::Setup, message))
    }

    pub(crate) fn for_key(&self, key: Option<&str>) -> String {
        let segment = key.map(|key| format!("/{}", encode_component(key.as_bytes())));
        self.0.replace("/{key}", &segment.unwrap_or_default())
    }
}
