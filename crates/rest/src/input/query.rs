//! The query string.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use quorate_service::{excerpt, not_in_range};

use crate::error::{ApiError, ApiResult};

/// A parameter with an empty value counts as absent.
pub(crate) struct Query<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Query<'a> {
    pub fn parse(query: &'a str) -> Self {
        let pairs = form_urlencoded::parse(query.as_bytes());
        Self(pairs.filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn pairs(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// The last value, if there are several.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.pairs()
            .rfind(|(known, _)| *known == name)
            .map(|(_, value)| value)
    }

    pub fn flag(&self, name: &str) -> ApiResult<bool> {
        let Some(value) = self.get(name) else {
            return Ok(false);
        };
        match value.trim().to_ascii_lowercase().as_str() {
            "true" | "t" | "yes" | "y" | "1" | "on" => Ok(true),
            "false" | "f" | "no" | "n" | "0" | "off" => Ok(false),
            _ => Err(ApiError::invalid_parameter(format!(
                "{name} is {:?}, but must be true or false",
                excerpt(value)
            ))),
        }
    }

    pub fn whole(&self, name: &str, range: RangeInclusive<u32>) -> ApiResult<Option<u32>> {
        let Some(value) = self.get(name) else {
            return Ok(None);
        };
        match value.trim().parse::<i128>().map(u32::try_from) {
            Ok(Ok(number)) if range.contains(&number) => Ok(Some(number)),
            Ok(_) => Err(ApiError::invalid(not_in_range(name, value, &range))),
            Err(_) => Err(ApiError::invalid_parameter(not_in_range(
                name,
                &format!("{value:?}"),
                &range,
            ))),
        }
    }

    /// The value that the parameter names. The first choice is the default.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> ApiResult<T> {
        let wanted = self.get(name).unwrap_or(choices[0].0);
        match choices.iter().find(|(known, _)| *known == wanted) {
            Some((_, value)) => Ok(*value),
            None => {
                let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
                Err(ApiError::not_among(name, wanted, &names))
            }
        }
    }

    /// For a route whose markers only the server makes.
    pub fn marker<T>(&self, parse: fn(&str) -> Option<T>) -> ApiResult<Option<T>> {
        let read = |text| {
            parse(text).ok_or_else(|| {
                ApiError::invalid_parameter(format!(
                    "marker is {:?}, but must be one from a link of this route",
                    excerpt(text)
                ))
            })
        };
        self.get("marker").map(read).transpose()
    }

    /// The items of `name=a,b` and of `name=a&name=b`. `None` if the parameter is absent.
    pub fn list(&self, name: &str, count_max: u32) -> ApiResult<Option<Vec<&str>>> {
        if self.get(name).is_none() {
            return Ok(None);
        }

        let values = || {
            self.pairs()
                .filter(|(known, _)| *known == name)
                .flat_map(|(_, value)| value.split(','))
        };
        let items = || values().map(str::trim).filter(|item| !item.is_empty());
        // Counted first, so that a list which is too long takes no memory.
        match items().count() {
            count if count > count_max as usize => Err(ApiError::invalid(format!(
                "{name} has {count} items, but may have 1 to {count_max}"
            ))),
            _ => Ok(Some(items().collect())),
        }
    }

    /// This query with a new marker, for a link to the next page.
    pub fn with_marker(&self, marker: &str) -> String {
        let others = self.pairs().filter(|(name, _)| *name != "marker");
        form_urlencoded::Serializer::new(String::new())
            .append_pair("marker", marker)
            .extend_pairs(others)
            .finish()
    }
}
