//! Making a page of a listing fit for `object_store`, which fails at a key that it finds odd, and goes by the token alone.

use object_store::path::Path as ObjectPath;

use super::failure::Failure;

pub fn tidy(page: &[u8]) -> Result<Vec<u8>, Failure> {
    let page = replace_texts(&String::from_utf8_lossy(page), "Key", |text| {
        // A slash at either end would be dropped, and what is left might be the key of one of ours.
        let is_plain = |key: &str| ObjectPath::parse(key).is_ok_and(|path| path.as_ref() == key);
        if quick_xml::escape::unescape(text).is_ok_and(|key| is_plain(&key)) { text } else { "foreign" }
    });
    let (is_last, mut has_token) = (page.contains("<IsTruncated>false<"), false);
    let page = replace_texts(&page, "NextContinuationToken", |token| {
        has_token = !token.is_empty();
        if is_last { "" } else { token }
    });
    if page.contains("<IsTruncated>true<") && !has_token {
        return Err(Failure::Final("it cuts a listing short, and does not say how to go on".into()));
    }
    Ok(page.into_bytes())
}

/// Replaces the text of each element of this name.
fn replace_texts(xml: &str, name: &str, mut replace: impl FnMut(&str) -> &str) -> String {
    let start = format!("<{name}>");
    let mut parts = xml.split(&start);
    let mut out = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (text, rest) = part.split_at(part.find('<').unwrap_or(part.len()));
        out.extend([&start, replace(text), rest]);
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tidied(page: &str) -> String {
        String::from_utf8(tidy(page.as_bytes()).unwrap()).unwrap()
    }

    #[test]
    fn only_an_odd_key_is_replaced() {
        for key in ["p//a", "p/../a", "p/&#x1;", "p/a/", "/p/a", "p/&what;"] {
            assert_eq!(
                tidied(&format!("<Key>{key}</Key><Key>it&#39;s/a</Key>")),
                "<Key>foreign</Key><Key>it&#39;s/a</Key>"
            );
        }
    }

    #[test]
    fn a_listing_ends_where_it_says_and_nowhere_else() {
        let page = |is_truncated, token| {
            format!(
                "<IsTruncated>{is_truncated}</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>"
            )
        };
        assert_eq!([tidied(&page(false, "t")), tidied(&page(true, "t"))], [page(false, ""), page(true, "t")]);
        assert!(tidy(page(true, "").as_bytes()).is_err());
    }
}
