use actix_web::{HttpRequest, http::header};

/// Browsers send `Sec-Fetch-Site` to secure origins, and `Origin` with every `POST`.
pub(super) fn is_from_own_origin(request: &HttpRequest) -> bool {
    let headers = request.headers();
    match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => {
            let host = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
            host.is_some_and(|(_, host)| {
                host.eq_ignore_ascii_case(request.connection_info().host())
            })
        }
        (None, None) => true,
    }
}
