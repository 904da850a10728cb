//! Our errors as responses.
//!
//! Invariant: the cause of an error never reaches the client.

use actix_web::{
    HttpResponse, ResponseError,
    http::{StatusCode, header},
};
use serde_json::json;

use crate::Error;

/// HTTP demands a challenge with each 401. Browsers show a password box only for schemes they know.
pub(super) const CHALLENGE: &str = r#"Session realm="login""#;

impl ResponseError for Error {
    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.kind().status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn error_response(&self) -> HttpResponse {
        if self.status_code() == StatusCode::INTERNAL_SERVER_ERROR {
            // Without the cause, which may quote a stored value.
            tracing::error!("{self}");
        }
        let mut response = HttpResponse::build(self.status_code());
        if self.status_code() == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, CHALLENGE));
        }
        response
            .insert_header((header::CACHE_CONTROL, "no-store"))
            .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
            .json(json!({ "error": self.kind().name(), "message": self.to_string() }))
    }
}
