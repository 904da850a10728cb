-- KEYS: any key of the store, by which a proxy picks a server.
return redis.call('TIME')
