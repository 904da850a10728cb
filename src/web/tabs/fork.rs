//! The fork that a new tab asks for. The client names two tabs; the children's keys are made here.

use actix_web::{HttpRequest, HttpResponse, http::header};

use crate::{
    Error, ErrorKind, Info, Session,
    http::{query::parameter, tab_key},
    web::{context::RequestContext, request::check_origin},
};

/// `POST ?from=TAB&to=TAB`. An empty `from` stands for the children of requests without a tab.
pub(super) async fn handle(request: HttpRequest) -> Result<HttpResponse, Error> {
    check_origin(&request, "the fork of a tab")?;
    let query = request.query_string();
    let from = match parameter(query.as_bytes(), "from") {
        Some(from) if !from.is_empty() => tab_key::in_query(query, "from")?.unwrap_or_default(),
        _ => String::new(),
    };
    let to = tab_key::in_query(query, "to")?.ok_or_else(|| {
        Error::new(ErrorKind::InvalidInput, "a fork needs the new tab's key in the parameter `to`")
    })?;
    let parent = RequestContext::of(&request)?.parent(&request);
    // Even with nothing to copy, so that the tabs of a fresh browser share the cookie from here on.
    parent.create().await?;
    fork_tab(&parent, &from, &to).await?;
    Ok(HttpResponse::NoContent().insert_header((header::CACHE_CONTROL, "no-store")).finish())
}

/// Forks the tab's child at every site, or at none.
async fn fork_tab(parent: &Session, from: &str, to: &str) -> Result<(), Error> {
    let children = parent.children().await?;
    let keys = || children.iter().filter_map(Info::key);
    if keys().any(|child| tab_key::moved(child, to, to).is_some()) {
        return Err(Error::new(ErrorKind::AlreadyExists, "the new tab has a session already"));
    }
    let mut forks = Vec::new();
    for source in keys() {
        let Some(target) = tab_key::moved(source, from, to) else { continue };
        // Being copied is no use of the original, so its idle clock stays.
        match async { parent.passive().child(source)?.fork(&target).await }.await {
            Ok(fork) => forks.push(fork),
            Err(error) => {
                for fork in forks {
                    // One that cannot be ended now expires; the first error is the one to report.
                    let _ = fork.invalidate().await;
                }
                return Err(error);
            }
        }
    }
    Ok(())
}
