from ..signature import signature as signature
