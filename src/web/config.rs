//! The settings of one session middleware, which never change once it serves requests.

use std::{net::IpAddr, sync::Arc};

use actix_web::{HttpRequest, http::header::HeaderValue};

use super::{headers::vary_value, transport::Transport};
use crate::{
    Sessions,
    http::{select::Selector, url::BasePath},
};

type AddressOf = dyn Fn(&HttpRequest) -> Option<IpAddr> + Send + Sync;

/// What the app has set.
#[derive(Clone)]
pub(super) struct Options {
    pub(super) select: Option<Selector<HttpRequest>>,
    pub(super) transport: Transport,
    pub(super) accepts_bearer: bool,
    pub(super) client_address: Option<Arc<AddressOf>>,
    pub(super) base_path: Option<BasePath>,
}

/// One middleware on one worker.
pub(super) struct MiddlewareConfig {
    pub(super) sessions: Sessions,
    pub(super) options: Options,
    /// The headers that the choice of session depends on.
    pub(super) vary: HeaderValue,
}

impl MiddlewareConfig {
    pub(super) fn new(sessions: Sessions, options: Options) -> Self {
        let selecting = options.select.iter().flat_map(Selector::headers).map(|name| name.as_str());
        let bearer = options.accepts_bearer.then_some("Authorization");
        let vary = vary_value(
            [options.transport.vary()]
                .into_iter()
                .chain(bearer)
                .chain(selecting)
                .map(str::as_bytes),
        );
        Self { sessions, options, vary }
    }

    pub(super) fn shares_token_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(self.sessions.engine(), other.sessions.engine())
            && self.options.transport.is_same_place(&other.options.transport)
    }

    /// The query parameters that a link must keep to stay on its child.
    pub(super) fn query_parameters(&self) -> impl Iterator<Item = &str> {
        self.options.select.iter().flat_map(Selector::query_parameters)
    }
}
