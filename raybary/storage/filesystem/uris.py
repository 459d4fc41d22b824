"""URIs as text. One may be a chain, such as zip://a.csv::s3://bucket/b.zip, whose last link is the storage."""

import inspect
import os
import re
from typing import Any

import fsspec

_AZURE = ("abfs", "abfss", "az", "wasb", "wasbs")  # their container@account is no credential
_CACHING_LISTINGS = ("s3", "s3a", "gs", "gcs", "ftp", *_AZURE)


def redact(text: str) -> str:
    """The text without the passwords and signed queries that its URIs may carry."""
    text = re.sub(r"(?<=://)[^/\s:]*:(?!\d*/|:)\S*@", "", text)  # a secret key may hold a slash; a port is no secret
    text = re.sub(r"(\w*)://[^/\s]*@", lambda match: match[0] if match[1] in _AZURE else f"{match[1]}://", text)
    return re.sub(r"(https?://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def links_of(uri: str) -> list[str]:
    return re.split(r"::(?![^\[\]]*\])", uri) if "://" in uri else [uri]  # but not inside [::1]


def protocol_of(link: str) -> str:
    """A link such as `simplecache` is only a protocol."""
    return str(fsspec.core.split_protocol(link)[0] or (link if link in fsspec.available_protocols() else "file"))


def is_local(uri: str) -> bool:
    return len(links_of(uri)) == 1 and fsspec.core.split_protocol(uri)[0] in (None, "file", "local")


def absolute(uri: str) -> str:
    """The same from any working folder."""
    *wrappers, last = links_of(uri)
    return "::".join([*wrappers, fsspec.core.strip_protocol(last) if is_local(last) else last])


def inside(uri: str, name: str) -> str:
    """The URI of something in this folder. The name goes in the first link that has a path, before any query."""
    links = links_of(uri)
    place = next((place for place, link in enumerate(links) if "://" in link), len(links) - 1)
    folder, query = without_query(links[place])
    links[place] = f"{folder}{'' if folder.endswith(('/', os.sep)) or not folder else '/'}{name}{query}"
    return "::".join(links)


def without_query(link: str) -> tuple[str, str]:
    match = re.search(r"\?\w+=[^/]*$", link) if "://" in link else None
    return (link[: match.start()], match[0]) if match else (link, "")


def options_for(uri: str, storage_options: dict[str, Any]) -> dict[str, Any]:
    """Each link's options, under its protocol. Loose ones go to the storage, unless the first link names them."""
    protocols = [protocol_of(link) for link in links_of(uri)]
    known = fsspec.available_protocols()
    loose = {name: value for name, value in storage_options.items() if name not in known or not isinstance(value, dict)}
    options = {protocol: dict(storage_options.get(protocol) or {}) for protocol in protocols}
    first = inspect.signature(fsspec.get_filesystem_class(protocols[0]).__init__).parameters
    for name, value in loose.items():
        options[protocols[0] if name in first else protocols[-1]][name] = value
    if target := options[protocols[0]].pop("target_options", None) if len(protocols) > 1 else None:
        options[protocols[1]] |= target
    for protocol, link_options in options.items():
        if protocol in _CACHING_LISTINGS:  # cached listings would hide other processes' writes
            link_options.setdefault("use_listings_cache", False)
        if protocol in ("s3", "s3a"):
            # botocore's retries inside ours would take over a minute to say that the storage is down.
            configured = link_options.get("config_kwargs") or fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
            link_options["config_kwargs"] = {"retries": {"total_max_attempts": 1}, **configured}
    # A cache that outlived its run would serve a file that has since changed.
    return options[protocols[0]] if len(protocols) == 1 else {**options, "skip_instance_cache": True}
