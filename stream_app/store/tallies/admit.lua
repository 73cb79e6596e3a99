-- Admits names to a capped set while it has room. A name stays as long as the tallies are retained.
-- KEYS[1] is the set. ARGV has the cap, the retention in seconds, and then the names. Returns, for
-- each name, 1 if it is admitted and 0 if not.

local now = redis.call('TIME')[1]
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[2])
local room, answers = ARGV[1] - redis.call('ZCARD', KEYS[1]), {}
for index = 3, #ARGV do
  local admitted = room > 0 or redis.call('ZSCORE', KEYS[1], ARGV[index])
  if admitted then
    room = room - redis.call('ZADD', KEYS[1], now, ARGV[index])
  end
  answers[index - 2] = admitted and 1 or 0
end
redis.call('EXPIRE', KEYS[1], ARGV[2])
return answers
