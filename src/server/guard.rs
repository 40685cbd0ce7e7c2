//! Who may use the server.
//!
//! A web page can make a browser send requests to this machine. Directly, they carry the page's
//! `Origin`. Through a DNS name that was pointed here, they carry that name as their `Host`.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, Uri, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use sha2::{Digest, Sha256};

use super::{Server, error::ApiError, page};

pub const HEALTH: &str = "/health";

/// An origin as a browser sends it.
pub fn parse_origin(text: &str) -> Result<String, &'static str> {
    let origin = text.trim_end_matches('/').to_ascii_lowercase();
    let is_whole = |uri: Uri| {
        uri.scheme()
            .zip(uri.authority())
            .is_some_and(|(scheme, host)| origin == format!("{scheme}://{host}"))
    };
    match origin.parse().is_ok_and(is_whole) && !origin.contains('*') {
        true => Ok(origin),
        false => Err("give one page's scheme, host and port, such as http://localhost:3000"),
    }
}

/// Refuses strangers, and tells a browser when its page has been let in with `--cors`.
pub async fn check(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let invited = request
        .headers()
        .get(header::ORIGIN)
        .cloned()
        .filter(|origin| server.options.origins.iter().any(|ours| ours == origin));
    let mut response = if invited.is_some() && request.method() == Method::OPTIONS {
        let headers = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
        let headers = headers.map(|names| [(header::ACCESS_CONTROL_ALLOW_HEADERS, names)]);
        (StatusCode::NO_CONTENT, [(header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST")], headers, ())
            .into_response()
    } else {
        match admit(&server, &request, invited.is_some()) {
            Ok(()) => next.run(request).await,
            Err(refusal) => refusal.into_response(),
        }
    };
    if let Some(origin) = invited {
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        response.headers_mut().insert(header::VARY, HeaderValue::from_static("Origin"));
    }
    response
}

fn admit(server: &Server, request: &Request, is_invited: bool) -> Result<(), ApiError> {
    let [host, origin, authorization, api_key] = ["host", "origin", "authorization", "x-api-key"]
        .map(|name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?")));
    let host = host.unwrap_or_default();
    if !is_ours(host, &server.options.hosts) {
        let message =
            format!("this server is not `{host}`; start it with --allow-host to use that name");
        return Err(ApiError::new(StatusCode::FORBIDDEN, message));
    }
    if !is_invited
        && origin.is_some_and(|origin| {
            origin.split_once("://").is_none_or(|(_, rest)| !rest.eq_ignore_ascii_case(host))
        })
    {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "web pages from other origins may not use this server; let one in with --cors",
        ));
    }
    let is_public = request.uri().path() == HEALTH || page::is_file(request.uri().path());
    if let Some(key) = server.options.api_key.as_ref().filter(|_| !is_public) {
        let bearer = authorization.and_then(|value| value.split_once(' '));
        let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let mut given = bearer.map(|(_, given)| given).into_iter().chain(api_key);
        // Hashes are compared, so the time that it takes says nothing of the key.
        if !given.any(|given| Sha256::digest(given.trim()) == Sha256::digest(key)) {
            let message = "the API key is missing or wrong; send it as `Authorization: Bearer KEY`";
            return Err(
                ApiError::new(StatusCode::UNAUTHORIZED, message).with_code("invalid_api_key")
            );
        }
    }
    Ok(())
}

/// Nobody else can point an IP address, or `localhost`, at this machine.
fn is_ours(host: &str, names: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let host = authority.host();
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || names
            .iter()
            .map(String::as_str)
            .chain(["localhost"])
            .any(|name| name.eq_ignore_ascii_case(host))
}
