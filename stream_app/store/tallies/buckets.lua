-- The start of every script that counts. layout.py describes the keys.
-- KEYS[1] is the offsets hash, and ARGV[1] the script's settings as JSON.

local prefix = string.sub(KEYS[1], 1, -#'offsets' - 1)
-- In a Cluster this fails while the slot is moving, before a write that could then stay half done.
redis.call('EXISTS', prefix .. 'never-set')
local settings = cjson.decode(ARGV[1])
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local this_minute = math.floor(now / 60)
local oldest_fine_minute = this_minute - settings.fine_seconds / 60

local NO_TYPE = string.rep('\0', 4)
local NO_CELL = string.rep('\0', 12)
-- A stored request: minute (4 bytes), experiment (8), user group (1), series (8), length (1),
-- a state byte for each position, then an item (6) and a type (4) for each position, then marks.
local HEADER = 22
local HEADER_FIELDS = '>I4c8c1c8B'
-- An engagement: identity (8), item (6), type (4), action (8), value (8), minute (4), flags (1).
local ENGAGEMENT = 39
local ENGAGEMENT_FIELDS = '>c8c6c4c8dI4B'

local pending = {}

-- The sums to be added to a minute's buckets.
local function sums_at(minute)
  if minute < oldest_fine_minute then
    minute = minute - minute % 60
  end
  local sums = pending[minute]
  if not sums then
    sums = {}
    pending[minute] = sums
  end
  return sums
end

local function add(sums, field, amount)
  sums[field] = (sums[field] or 0) + amount
end

-- An event from the future counts when it arrives.
local function not_ahead(minute)
  return math.min(minute, this_minute)
end

local function write_bucket(key, sums, seconds)
  for field, amount in pairs(sums) do
    local metric = string.sub(field, 13, 13)
    redis.call((metric == 'e' or metric == 'x') and 'HINCRBYFLOAT' or 'HINCRBY', key, field, amount)
  end
  redis.call('EXPIRE', key, seconds)
end

local function write_buckets()
  local hours = prefix .. 'hours'
  for minute, sums in pairs(pending) do
    local hour = math.floor(minute / 60)
    if minute >= this_minute - 1 then
      write_bucket(prefix .. 't:' .. math.floor(now / settings.tick_seconds), sums, settings.live_seconds + 60)
    end
    if minute >= oldest_fine_minute then
      write_bucket(prefix .. 'm:' .. minute, sums, settings.fine_seconds + 120)
    elseif not redis.call('ZSCORE', hours, hour) and redis.call('ZCARD', hours) >= settings.max_hours then
      hour = 0
    end
    write_bucket(prefix .. 'h:' .. hour, sums, settings.coarse_seconds)
    redis.call('ZADD', hours, now, hour)
  end
end

local function add_evidence(...)
  redis.call('XADD', prefix .. 'evidence', 'MAXLEN', '~', settings.max_evidence, '*', ...)
end
