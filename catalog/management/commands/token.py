from argparse import ArgumentParser
from typing import Any

from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import User
from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog import console, tokens
from catalog.models import Layer, Service, Token
from catalog.models.tokens import digest_of
from realscene_core.errors import excerpt
from realscene_core.params import Params


class Command(console.Command):
    help = "Create or revoke a token."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        add = actions.add_parser("create", help="print a new token").add_argument
        add("user", metavar="USER", help="created if new")
        add("--layer", action="append", default=[], help="limit it to this layer (repeatable)")
        add("--service", action="append", default=[], help="limit it to this service (repeatable)")
        add("--expires", metavar="TIME", help="such as 2027-12-31")
        add("--manage", action="store_true", help="it may also use /api/, with USER's permissions")
        actions.add_parser("revoke", help="end a token").add_argument("token", metavar="TOKEN")

    def handle(self, **args: Any) -> None:
        if args["action"] == "create":
            self.stdout.write(self._create(args))
            return
        token = Token.objects.filter(digest=digest_of(args["token"].strip())).first()
        if token is None:
            raise CommandError(_("There is no such token."))
        tokens.revoke(token)

    def _create(self, args: dict[str, Any]) -> str:
        layers = list(Layer.objects.filter(name__in=args["layer"]))
        services = list(Service.objects.filter(identifier__in=args["service"]))
        for name in set(args["layer"]) - {layer.name for layer in layers}:
            raise CommandError(_("There is no layer %s.") % excerpt(name))
        for name in set(args["service"]) - {service.identifier for service in services}:
            raise CommandError(_("There is no service %s.") % excerpt(name))
        if not 0 < len(args["user"]) <= 150:
            raise CommandError(_("A user name has 1 to 150 characters."))
        expires_at = Params({"--expires": args["expires"]}).time("--expires")
        defaults = {"password": make_password(None)}
        user, _created = User.objects.get_or_create(username=args["user"], defaults=defaults)
        token = Token(user=user, expires_at=expires_at, can_manage=args["manage"])
        return tokens.issue(token, layers, services)
