"""Who may use the operator view or the review. No address is trusted, since a proxy asks from loopback."""

import hmac
from typing import Annotated

from fastapi import Depends, HTTPException
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from larzeh.web.served import TheServed

CHALLENGE = {"WWW-Authenticate": "Bearer"}
_bearer = HTTPBearer(auto_error=False, description="The operator token")


async def _has_token(
    served: TheServed, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> bool:
    return given is not None and hmac.compare_digest(
        given.credentials.encode(), served.options.token.encode()
    )


HasToken = Annotated[bool, Depends(_has_token)]


async def require_token(has_token: HasToken) -> None:
    if not has_token:
        raise HTTPException(
            401, "this needs the operator token; send it as Authorization: Bearer TOKEN", CHALLENGE
        )
