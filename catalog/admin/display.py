"""Small pieces of HTML that several lists share."""

from collections.abc import Iterable

from django.db.models import Model
from django.urls import reverse
from django.utils.html import format_html, format_html_join
from django.utils.safestring import SafeString


def badge(tone: str, label: object) -> SafeString:
    """`tone` is a job's status, whose colours the other lists borrow."""
    return format_html('<span class="badge {}">{}</span>', tone, label)


def page_of(row: Model) -> str:
    return reverse(f"admin:{row._meta.app_label}_{row._meta.model_name}_change", args=[row.pk])


def links_to(rows: Iterable[Model]) -> SafeString:
    return format_html_join(", ", '<a href="{}">{}</a>', ((page_of(row), row) for row in rows))
