//! Who may use the server.
//!
//! A web page can make a browser send requests to this machine. Directly, they carry the page's
//! `Origin`. Through a DNS name that was pointed here, they carry that name as their `Host`.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{StatusCode, header, uri::Authority},
    middleware::Next,
    response::Response,
};
use sha2::{Digest, Sha256};

use super::{Server, error::ApiError};

/// The one route that needs no key.
pub const HEALTH: &str = "/health";

pub async fn check(
    State(server): State<Arc<Server>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let [host, origin, authorization] = [header::HOST, header::ORIGIN, header::AUTHORIZATION]
        .map(|name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?")));
    let host = host.unwrap_or_default();
    if !is_ours(host, &server.options.hosts) {
        let message =
            format!("this server is not `{host}`; start it with --allow-host to use that name");
        return Err(ApiError::new(StatusCode::FORBIDDEN, message));
    }
    if origin.is_some_and(|origin| {
        origin.split_once("://").is_none_or(|(_, rest)| !rest.eq_ignore_ascii_case(host))
    }) {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "web pages from other origins may not use this server",
        ));
    }
    if let Some(key) = server.options.api_key.as_ref().filter(|_| request.uri().path() != HEALTH) {
        let given = authorization.and_then(|value| value.split_once(' '));
        let given = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        // Hashes are compared, so the time that it takes says nothing of the key.
        if given.is_none_or(|(_, given)| Sha256::digest(given.trim()) != Sha256::digest(key)) {
            let message = "the API key is missing or wrong; send it as `Authorization: Bearer KEY`";
            return Err(
                ApiError::new(StatusCode::UNAUTHORIZED, message).with_code("invalid_api_key")
            );
        }
    }
    Ok(next.run(request).await)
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
