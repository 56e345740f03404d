"""The services as a Django view, for servers and test clients that do not take the fast lane."""

from django.core.handlers.wsgi import WSGIRequest
from django.http import HttpResponse, HttpResponseBase, StreamingHttpResponse
from django.utils import translation
from django.views.decorators.csrf import csrf_exempt

from catalog.dispatch import respond


@csrf_exempt
def service(request: WSGIRequest, path: str) -> HttpResponseBase:
    translation.deactivate()
    reply = respond(request.environ, path)
    response_class = HttpResponse if isinstance(reply.body, bytes) else StreamingHttpResponse
    response: HttpResponseBase = response_class(reply.body, status=reply.status)
    del response["Content-Type"]
    for name, value in reply.headers:
        response[name] = f"{response[name]}, {value}" if name in response else value
    return response
