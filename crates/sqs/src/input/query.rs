//! Parses a request in the Query dialect, into the shape that it would have had in JSON.
//!
//! The dots in the parameters' names make a tree: `Tag.1.Key=a&Tag.1.Value=b`. Its numbered items
//! then become lists and maps: `{"Tags": {"a": "b"}}`.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use percent_encoding::percent_decode;
use quorate_service::excerpt;

use super::value::{DEPTH_MAX, Input, VALUES_MAX, Value, given_twice, too_deep, too_many_values};
use crate::action::Action;
use crate::flattened;

type Branch = BTreeMap<String, Node>;

enum Node {
    Leaf(Value),
    Branch(Branch),
}

/// The value of the first parameter with this name, without parsing the others.
pub(crate) fn find(form: &[u8], name: &str) -> Option<String> {
    let (_, value) = pairs(form).find(|(key, _)| *key == name.as_bytes())?;
    Some(String::from_utf8_lossy(&decode(value)).into_owned())
}

/// `forms` are the URL's query and the body. An error completes the sentence "The request cannot be
/// read: ...".
pub(crate) fn parse(forms: [&[u8]; 2], action: Action) -> Result<Input, String> {
    let mut root = Branch::new();
    let mut values = 0;
    for (name, value) in forms.into_iter().flat_map(pairs) {
        let name = String::from_utf8(decode(name));
        let name = name.map_err(|_| "the name of a parameter is not UTF-8")?;

        let depth = name.split('.').take(DEPTH_MAX + 1).count();
        if depth > DEPTH_MAX {
            return Err(too_deep());
        }
        values += depth;
        if values > VALUES_MAX {
            return Err(too_many_values());
        }
        insert(&mut root, &name, Value::of_bytes(decode(value)))?;
    }
    object(root, action)
}

fn pairs(form: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let pairs = form.split(|&byte| byte == b'&');
    pairs.filter(|pair| !pair.is_empty()).map(|pair| {
        let mut halves = pair.splitn(2, |&byte| byte == b'=');
        let name = halves.next().unwrap_or_default();
        (name, halves.next().unwrap_or_default())
    })
}

/// `form_urlencoded` would replace bytes that are not UTF-8, and so change a message unseen.
fn decode(encoded: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(encoded.len());
    for (index, word) in encoded.split(|&byte| byte == b'+').enumerate() {
        if index > 0 {
            decoded.push(b' ');
        }
        decoded.extend(percent_decode(word));
    }
    decoded
}

fn insert(root: &mut Branch, name: &str, value: Value) -> Result<(), String> {
    let mut segments = name.split('.');
    let last = segments.next_back().unwrap_or_default();

    let mut branch = root;
    for segment in segments {
        let node = branch.entry(segment.to_owned());
        match node.or_insert_with(|| Node::Branch(Branch::new())) {
            Node::Branch(inner) => branch = inner,
            Node::Leaf(_) => return Err(given_twice(segment)),
        }
    }
    let Entry::Vacant(place) = branch.entry(last.to_owned()) else {
        return Err(given_twice(name));
    };
    place.insert(Node::Leaf(value));
    Ok(())
}

fn object(branch: Branch, action: Action) -> Result<Input, String> {
    let mut fields = Vec::with_capacity(branch.len());
    for (name, node) in branch {
        let Some(collection) = flattened::collection_of(&name, action) else {
            fields.push((name, value(node, action)?));
            continue;
        };

        let items = items(&name, node)?.into_iter();
        let value = match flattened::key_of(collection) {
            Some(key) => {
                let entries = items.map(|item| map_entry(&name, key, item, action));
                Value::Object(Input::new(entries.collect::<Result<_, _>>()?)?)
            }
            None => {
                let values = items.map(|item| value(item, action));
                Value::List(values.collect::<Result<_, _>>()?)
            }
        };
        fields.push((collection.to_owned(), value));
    }
    Input::new(fields)
}

fn value(node: Node, action: Action) -> Result<Value, String> {
    match node {
        Node::Leaf(value) => Ok(value),
        Node::Branch(branch) => object(branch, action).map(Value::Object),
    }
}

/// In the order of their numbers. Older clients leave the number off a lone item.
fn items(name: &str, node: Node) -> Result<Vec<Node>, String> {
    let is_number = |key: &String| key.starts_with(|first: char| first.is_ascii_digit());
    let branch = match node {
        Node::Leaf(Value::Text(text)) if text.is_empty() => return Ok(Vec::new()),
        Node::Branch(branch) if branch.keys().any(is_number) => branch,
        lone => return Ok(vec![lone]),
    };

    let mut numbered = Vec::with_capacity(branch.len());
    for (key, item) in branch {
        let not_a_number = |_| format!("{name}.{} does not number an item", excerpt(&key));
        numbered.push((key.parse::<u32>().map_err(not_a_number)?, item));
    }
    numbered.sort_by_key(|(number, _)| *number);
    Ok(numbered.into_iter().map(|(_, item)| item).collect())
}

fn map_entry(name: &str, key: &str, item: Node, action: Action) -> Result<(String, Value), String> {
    if let Node::Branch(mut fields) = item
        && let Some(Node::Leaf(Value::Text(text))) = fields.remove(key)
        && let Some(node) = fields.remove("Value")
    {
        return Ok((text, value(node, action)?));
    }
    Err(format!("each {name} must have a {key} and a Value"))
}
