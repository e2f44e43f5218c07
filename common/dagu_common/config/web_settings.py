"""The settings of what faces outward: the web server, notifications and webhooks."""

from dagu_common.config.charsets import CHARSET
from dagu_common.config.kinds import (
    BOOLEAN,
    INTERVAL,
    NETWORKS,
    PATH,
    SIZE,
    TEXT,
    URL,
    WORDS,
    integer,
)
from dagu_common.config.notifications import CHANNELS, ROUTES
from dagu_common.config.setting import Setting


class WebSettings:
    host = Setting("host", TEXT, "127.0.0.1", "The address of the web UI and API.", flags=("--host", "-s"))
    port = Setting(
        "port", integer(1, 65535), "8080", "The port of the web UI and API.", flags=("--port", "-p")
    )
    base_path = Setting("base_path", TEXT, "", "A URL prefix, such as /dagu, for use behind a proxy.")
    public_url = Setting(
        "public_url",
        URL,
        "",
        "The address that people open behind a proxy, such as https://example.com/dagu.",
    )
    trusted_proxies = Setting(
        "trusted_proxies",
        NETWORKS,
        "",
        "The addresses and CIDR ranges of proxies whose `X-Forwarded-*` headers are believed.",
        variables=("DAGU_TRUSTED_PROXIES", "DAGU_IP_ACCESS_TRUSTED_PROXIES"),
        older_keys=("ip_access.trusted_proxies",),
    )
    headless = Setting("headless", BOOLEAN, "false", "Serve the API without the web UI.")
    log_charset = Setting(
        "ui.log_encoding_charset",
        CHARSET,
        "utf-8",
        "The encoding in which the web UI and the API read step logs, such as shift_jis or windows-1252.",
    )
    tls_cert_file = Setting(
        "tls.cert_file", PATH, "", "A certificate for HTTPS.", variables=("DAGU_CERT_FILE",)
    )
    tls_key_file = Setting("tls.key_file", PATH, "", "The key for HTTPS.", variables=("DAGU_KEY_FILE",))
    auth_mode = Setting("auth.mode", TEXT, "", "`basic` always asks for credentials and `none` never does.")
    auth_username = Setting(
        "auth.basic.username",
        TEXT,
        "",
        "The user name for HTTP basic authentication.",
        older_keys=("basic_auth_username",),
    )
    auth_password = Setting(
        "auth.basic.password",
        TEXT,
        "",
        "The password for HTTP basic authentication.",
        secret=True,
        older_keys=("basic_auth_password",),
    )
    auth_tokens = Setting("auth.tokens", WORDS, "", "Bearer tokens that the API accepts.", secret=True)
    write_dags = Setting("permissions.write_dags", BOOLEAN, "true", "Allow the API to change DAG files.")
    run_dags = Setting("permissions.run_dags", BOOLEAN, "true", "Allow the API to start, stop and pause.")

    channels = Setting(
        "notifications.channels", CHANNELS, "", "Where [alerts](alerts.md) can go, by name.", secret=True
    )
    routes = Setting("notifications.routes", ROUTES, "", "Which events go to which channels.")
    heartbeat_url = Setting(
        "notifications.heartbeat_url", TEXT, "", "Called each minute while scheduling is well.", secret=True
    )
    events_retention = Setting(
        "events.retention", INTERVAL, "30d", "How long events, and the firings of triggers, are kept."
    )
    webhook_size = Setting(
        "webhooks.max_payload_size", SIZE, "1MiB", "The largest body of a webhook, up to 8MiB."
    )
    webhook_rate = Setting(
        "webhooks.max_per_minute", integer(1), "600", "How often one server takes each DAG's webhook."
    )
