"""Django settings. docs/configuration.md describes each REALSCENE_* variable."""

import os
import sys
from pathlib import Path
from urllib.parse import urlsplit

from realscene_core import resources
from realscene_site import environment as env
from realscene_site import translations

env.prepare_libraries()

# Files
DATA_DIR = env.data_directory()
IMPORT_DIRS = [Path(path).expanduser().resolve() for path in env.items("IMPORT_DIRS", os.pathsep)]
IMPORT_DIRS = IMPORT_DIRS or [DATA_DIR / "import"]
CACHE_DIR = Path(env.text("CACHE_DIR", str(DATA_DIR / "cache")))
CACHE_BYTES = env.megabytes("CACHE_MB", 10_240)
MEMORY_CACHE_BYTES = env.megabytes("MEMORY_CACHE_MB", 64)
ROLLBACK_DAYS = min(env.integer("ROLLBACK_DAYS", 7), 36_500)
TILE_MAX_AGE = env.integer("TILE_MAX_AGE", 0)

# What the site says of itself
PROVIDER = env.text("PROVIDER", "realscene")
CONTACT = env.text("CONTACT")
CRS_NAMES = dict(pair.partition("=")[::2] for pair in env.items("CRS_NAMES", ";"))
HEIGHT_DATUM = env.text("HEIGHT_DATUM", choices=("ellipsoid", "1985", "egm96"))
GEOID = env.text("GEOID")
LABEL_FONT = env.text("LABEL_FONT")
ASSETS_CDN = env.text("ASSETS_CDN", "https://cdn.jsdelivr.net/npm").rstrip("/")

# Limits
MAX_BODY_BYTES = env.megabytes("MAX_BODY_MB", 32)
MAX_UPLOAD_BYTES = env.megabytes("MAX_UPLOAD_MB", 1 << 20)
MAX_UNPACKED_BYTES = env.megabytes("MAX_UNPACKED_MB", 2 << 20)
QUERY_SECONDS = env.integer("QUERY_SECONDS", 30)
TOKEN_RATE = env.integer("TOKEN_RATE", 0)
ANONYMOUS_RATE = env.integer("ANONYMOUS_RATE", 0)

# Downloads
DOWNLOAD_KEEP_HOURS = env.integer("DOWNLOAD_KEEP_HOURS", 168)
DOWNLOAD_MAX_BYTES = env.megabytes("DOWNLOAD_MAX_MB", 102_400)
DOWNLOAD_QUOTA_BYTES = env.megabytes("DOWNLOAD_QUOTA_MB", 512_000)
DOWNLOAD_OPEN_TASKS = env.integer("DOWNLOAD_OPEN_TASKS", 20)
DOWNLOAD_ANONYMOUS_RATE = env.integer("DOWNLOAD_ANONYMOUS_RATE", 30)
ACCEL_REDIRECT = env.text("ACCEL_REDIRECT")

# Addresses and security
DEBUG = False
SECRET_KEY = env.secret_key(DATA_DIR)
PUBLIC_URL = env.text("PUBLIC_URL").rstrip("/")
TRUST_PROXY = env.switch("TRUST_PROXY")
ALLOWED_HOSTS = env.items("ALLOWED_HOSTS") or ["*"]
_public = urlsplit(PUBLIC_URL)
FORCE_SCRIPT_NAME = _public.path or None
CSRF_TRUSTED_ORIGINS = [f"{_public.scheme}://{_public.netloc}"] if PUBLIC_URL else []
SESSION_COOKIE_NAME = "realscene_session"
SESSION_COOKIE_PATH = CSRF_COOKIE_PATH = LANGUAGE_COOKIE_PATH = _public.path or "/"
USE_X_FORWARDED_HOST = TRUST_PROXY
SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https") if TRUST_PROXY else None
if _public.scheme == "https":
    SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = True
    # Without the proxy's word every request looks plain, and a redirect would loop.
    SECURE_SSL_REDIRECT = TRUST_PROXY
    SECURE_REDIRECT_EXEMPT = [r"(^|/)(healthz|readyz|metrics)$"]
    SECURE_HSTS_SECONDS = env.integer("HSTS_SECONDS", 31_536_000)
    SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True
DATA_UPLOAD_MAX_MEMORY_SIZE = MAX_BODY_BYTES
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"}
    for name in ("MinimumLength", "CommonPassword", "NumericPassword")
]
AUTHENTICATION_BACKENDS = ["catalog.sign_in.ThrottledBackend"]
LOGIN_URL = "admin:login"
LOGIN_REDIRECT_URL = "admin:index"

# Database and queue
DATABASES = {"default": env.database(env.text("DATABASE_URL"), DATA_DIR)}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
QUEUE_SOCKET = None if env.text("REDIS_URL") else env.queue_socket(DATA_DIR)
REDIS_URL = env.text("REDIS_URL", f"unix://{QUEUE_SOCKET}")
RQ_QUEUES = {name: {"URL": REDIS_URL} for name in ("quick", "downloads", "builds")}
RQ = {"COMMIT_MODE": "auto"}
RQ_SHOW_ADMIN_LINK = False

# Language and time
LANGUAGE_CODE = "zh-hans"
LANGUAGES = [("zh-hans", "简体中文"), ("en", "English")]
CONSOLE_LANGUAGE = env.console_language()
LOCALE_PATHS = [translations.compiled(DATA_DIR / "locale")]
TIME_ZONE = env.text("TIME_ZONE", "Asia/Shanghai")
USE_TZ = True

INSTALLED_APPS = [
    "realscene_site.apps.SiteConfig",
    "realscene_site.apps.AdminConfig",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "rest_framework",
    "django_filters",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "catalog",
    "entities",
    "tiles",
    "terrain",
    "downloads",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.locale.LocaleMiddleware",
    "django.middleware.common.CommonMiddleware",
    "realscene_site.middleware.BodyLimit",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "realscene_site.middleware.ExpectedErrors",
]
ROOT_URLCONF = "realscene_site.urls"
WSGI_APPLICATION = "realscene_site.wsgi.application"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [resources.TEMPLATES],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
# Served from where they lie, so that there is no collectstatic step.
STATIC_URL = f"{_public.path}/static/"
WHITENOISE_STATIC_PREFIX = "/static/"
WHITENOISE_USE_FINDERS = True

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": [
        "catalog.api.access.TokenAuthentication",
        "rest_framework.authentication.BasicAuthentication",
        "rest_framework.authentication.SessionAuthentication",
    ],
    "DEFAULT_PERMISSION_CLASSES": ["catalog.api.access.AdminPermissions"],
    "DEFAULT_PARSER_CLASSES": ["catalog.api.access.BoundedJsonParser"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "DEFAULT_FILTER_BACKENDS": [
        "django_filters.rest_framework.DjangoFilterBackend",
        "rest_framework.filters.SearchFilter",
    ],
    "DEFAULT_PAGINATION_CLASS": "catalog.api.pages.Pages",
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "EXCEPTION_HANDLER": "catalog.api.access.explain",
}
SPECTACULAR_SETTINGS = {
    "TITLE": "realscene management API",
    "DESCRIPTION": "Make a token with `realscene token create USER --manage`.",
    "VERSION": "1",
    "SERVERS": [{"url": PUBLIC_URL}] if PUBLIC_URL else [],
    "SERVE_INCLUDE_SCHEMA": False,
    "COMPONENT_SPLIT_REQUEST": True,
    "ENUM_NAME_OVERRIDES": {
        "JobStatus": "catalog.models.Job.Status",
        "ChangeAction": "catalog.models.Change.Action",
        "DatasetStatus": "catalog.models.Dataset.Status",
    },
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {
        "site": {
            "()": "realscene_site.logs.Formatter",
            "as_json": env.switch("LOG_JSON", not sys.stderr.isatty()),
        }
    },
    "handlers": {"console": {"class": "logging.StreamHandler", "formatter": "site"}},
    "root": {"handlers": ["console"], "level": env.text("LOG_LEVEL", "WARNING").upper()},
    "loggers": {
        "django": {"handlers": [], "level": "ERROR"},
        "rasterio": {"level": "ERROR"},
        "laspy": {"level": "CRITICAL"},
        "PIL": {"level": "CRITICAL"},
        "realscene.access": {"level": "INFO" if env.switch("ACCESS_LOG") else "NOTSET"},
    },
}
