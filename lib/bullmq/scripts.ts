import { BEAT_MS, EXPIRY_MS, LOCK_MS, PRESENCE_MS, WIRE_VERSION } from './wire.js';

// BullMQ delivers a job at least once. The claim in these scripts makes that at most once: a batch
// runs only for whoever claimed it, and it ends exactly once, by a last report or by being lost.
// ioredis sends unanswered commands again after a reconnection, so each script can be repeated.

/** Every script gets one more key, which ends in this and never exists. */
export const NO_KEY = ':none';

// Each script begins with a write that changes nothing, so that a demoted server refuses it before it reads stale data.
// The first write also decides whether a full Redis refuses a script. Only those that bring much data let it.
const ALWAYS = `redis.call('DEL', KEYS[#KEYS])`;
const IF_ROOM = `'SET', KEYS[#KEYS], '', 'XX'`;

const NOW = `local time = redis.call('TIME'); local now = time[1] * 1000 + math.floor(time[2] / 1000)`;

/** An unclaimed batch's field is empty if hosts of version 1 may claim it. Otherwise it is the version that it needs. */
const IS_OPEN = `local function isOpen(field) return field == '' or field == '${WIRE_VERSION}' end`;

/** A claim is the token of BullMQ's lock, a space, and a value that is new for each delivery. */
const LOCK_LEFT = `
local function lockLeft(lockKey, claim)
  if redis.call('GET', lockKey) ~= string.match(claim, '^%S+') then return 0 end
  return redis.call('PTTL', lockKey)
end`;

/** The server's id changes when Redis restarts or fails over, either of which may have undone a claim. */
const SERVER = `
local function info(section, pattern) return string.match(tostring(redis.pcall('INFO', section)), pattern) end
local server = info('server', 'run_id:(%x+)') or ''`;

export const SCRIPTS = {
  /** Makes a job and a lock for the check of BullMQ. Keys: job, lock. Arguments: their name and token. */
  makeProbe: `redis.call('HSET', KEYS[1], 'name', ARGV[1], 'data', '{}')
redis.call('PEXPIRE', KEYS[1], ${EXPIRY_MS})
redis.call('SET', KEYS[2], ARGV[1], 'PX', ${EXPIRY_MS})`,

  /** Keys: run. */
  begin: `${SERVER}
redis.call('HSET', KEYS[1], 'version', ${WIRE_VERSION}, 'server', server)
for _, name in ipairs({ 'beat', 'offered', 'mailed', 'read', 'opensAt', 'closesAt' }) do redis.call('HSETNX', KEYS[1], name, 0) end
redis.call('PEXPIRE', KEYS[1], ${EXPIRY_MS})`,

  /** Sets a field, while another one exists. Keys: run. Arguments: that other one, field, value. */
  store: `redis.call(${IF_ROOM})
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then redis.call('HSET', KEYS[1], ARGV[2], ARGV[3]) end`,

  /** Opens batches to claims. Keys: run. Arguments: the last one's number, and [job id, field] of each. */
  offer: `${ALWAYS}
local offered = redis.call('HGET', KEYS[1], 'offered')
if not offered or tonumber(offered) >= tonumber(ARGV[1]) then return end
redis.call('HSET', KEYS[1], 'offered', ARGV[1])
for _, batch in ipairs(cjson.decode(ARGV[2])) do redis.call('HSET', KEYS[1], batch[1], batch[2]) end`,

  /**
   * Gives the lock's time, whether the run has stopped, its version, and the sizes of its spec and the stored tasks;
   * or nothing. It refuses while the client is silent, or has not yet vouched for a new server.
   * Keys: run, lock. Arguments: job id, claim, host id.
   */
  claim: `${ALWAYS} ${NOW} ${IS_OPEN} ${LOCK_LEFT} ${SERVER}
local run = redis.call('HMGET', KEYS[1], ARGV[1], 'server', 'opensAt', 'closesAt', 'stopped', 'version')
local left = lockLeft(KEYS[2], ARGV[2])
local mayClaim = isOpen(run[1]) and run[2] == server and now >= tonumber(run[3]) and now < tonumber(run[4])
if not (mayClaim or run[1] == ARGV[2]) or left <= 0 then return false end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
if not run[5] then redis.call('HSET', KEYS[1], 'host ' .. ARGV[3], 1) end
local function sizeOf(field) return redis.call('HSTRLEN', KEYS[1], field) end
return { left, run[5] and 1 or 0, tonumber(run[6] or 1), sizeOf(run[6] and 'spec' or 'terms'), sizeOf('tasks ' .. ARGV[1]) }`,

  /**
   * Gives how many reports the client has yet to read, or 0 if the claim is gone. Keys: run, inbox.
   * Arguments: job id, claim, report, is last, channel, signal or nothing, whether a full Redis may refuse it.
   */
  report: `if ARGV[7] == '1' then redis.call(${IF_ROOM}) else ${ALWAYS} end
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end
redis.call('XADD', KEYS[2], '*', ARGV[1], ARGV[3])
redis.call('HINCRBY', KEYS[1], 'mailed', 1)
redis.call('PEXPIRE', KEYS[2], redis.call('PTTL', KEYS[1]))
if ARGV[4] == '1' then redis.call('HDEL', KEYS[1], ARGV[1], 'tasks ' .. ARGV[1]) end
if ARGV[6] ~= '' then
  redis.call('HSET', KEYS[1], 'stopped', 1)
  redis.pcall('PUBLISH', ARGV[5], ARGV[6])
end
return redis.call('XLEN', KEYS[2])`,

  /** Deletes mail that has been read. Keys: run, inbox. Arguments: the entries' ids. */
  discard: `local count = redis.call('XDEL', KEYS[2], unpack(ARGV))
if redis.call('EXISTS', KEYS[1]) == 1 then redis.call('HINCRBY', KEYS[1], 'read', count) end`,

  /**
   * Withdraws the batches that nobody has claimed, by mail to the client, and signals to the hosts of the others.
   * Keys: run, inbox. Arguments: a field to set, its value, channel, signal, job ids.
   */
  withdraw: `${ALWAYS} ${IS_OPEN}
redis.pcall('PUBLISH', ARGV[3], ARGV[4])
if redis.call('EXISTS', KEYS[1]) == 0 then return end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
for _, id in ipairs(cjson.decode(ARGV[5])) do
  if isOpen(redis.call('HGET', KEYS[1], id)) then
    redis.call('HDEL', KEYS[1], id, 'tasks ' .. id)
    redis.call('XADD', KEYS[2], '*', id, 'back')
    redis.call('HINCRBY', KEYS[1], 'mailed', 1)
  end
end
redis.call('PEXPIRE', KEYS[2], ${EXPIRY_MS})`,

  /**
   * Renews a run, and ends its batches whose lock or job is gone. Gives the server's id, how many keys it has evicted
   * and whether it is full. Unless it knows less than the client, it then gives the hosts' status, how many batches are
   * claimed, which ended jobs are still there and how many hosts have not torn down.
   * Keys: run, inbox, hosts, job and lock of each batch that is out, job of each ended one.
   * Arguments: the client's counts, ids of the jobs that are out, ids of ended ones.
   */
  clientBeat: `local room = redis.pcall(${IF_ROOM})
${ALWAYS} ${NOW} ${IS_OPEN} ${LOCK_LEFT} ${SERVER}
local health = { server, tonumber(info('stats', 'evicted_keys:(%d+)') or 0), type(room) == 'table' and room.err and 1 or 0 }
local function count(name) return tonumber(redis.call('HGET', KEYS[1], name) or -1) end
local counts = cjson.decode(ARGV[1])
for name, known in pairs(counts) do
  if count(name) < known then return { health } end
end
if count('mailed') > count('read') + redis.call('XLEN', KEYS[2]) then return { health } end
redis.call('HSET', KEYS[1], 'beat', counts.beat + 1, 'closesAt', string.format('%.0f', now + ${LOCK_MS}))
if redis.call('HGET', KEYS[1], 'server') ~= server then
  -- Hosts get a few beats to say whether they hold a batch that looks unclaimed.
  redis.call('HSET', KEYS[1], 'server', server, 'opensAt', string.format('%.0f', now + ${3 * BEAT_MS}))
end
local out, claimed, left, hosts, engaged = cjson.decode(ARGV[2]), 0, {}, {}, 0
for i, id in ipairs(out) do
  local claim = redis.call('HGET', KEYS[1], id)
  local exists = redis.call('PEXPIRE', KEYS[2 + 2 * i], ${EXPIRY_MS}) == 1
  local ending = (isOpen(claim) and not exists and 'dropped')
    or (claim and not isOpen(claim) and lockLeft(KEYS[3 + 2 * i], claim) <= 0 and 'lost')
  if ending then
    redis.call('HDEL', KEYS[1], id, 'tasks ' .. id)
    redis.call('XADD', KEYS[2], '*', id, ending)
    redis.call('HINCRBY', KEYS[1], 'mailed', 1)
  end
  if not isOpen(claim) then claimed = claimed + 1 end
end
redis.call('PEXPIRE', KEYS[1], ${EXPIRY_MS})
redis.call('PEXPIRE', KEYS[2], ${EXPIRY_MS})
for i, id in ipairs(cjson.decode(ARGV[3])) do
  if redis.call('EXISTS', KEYS[3 + 2 * #out + i]) == 1 then table.insert(left, id) end
end
local fields = redis.call('HGETALL', KEYS[3])
for i = 1, #fields, 2 do
  local at, status = string.match(fields[i + 1], '^(%d+) (.*)')
  if now - at > ${PRESENCE_MS} then
    redis.call('HDEL', KEYS[3], fields[i])
  else
    table.insert(hosts, status)
    engaged = engaged + redis.call('HEXISTS', KEYS[1], 'host ' .. fields[i])
  end
end
return { health, { hosts, claimed, left, engaged } }`,

  /**
   * Gives for each held batch whether its claim stands. For each run it gives -1 if that is over, or else the number
   * of the last batch that its client has recalled.
   * Keys: hosts, runs. Arguments: host id, status or nothing, [place of the run, job id, claim] of each batch.
   */
  hostBeat: `${ALWAYS} ${NOW} ${IS_OPEN}
if ARGV[2] == '' then
  redis.call('HDEL', KEYS[1], ARGV[1])
else
  redis.call('HSET', KEYS[1], ARGV[1], string.format('%.0f ', now) .. ARGV[2])
  redis.call('PEXPIRE', KEYS[1], ${EXPIRY_MS})
end
local claims, runs = {}, {}
for i, held in ipairs(cjson.decode(ARGV[3])) do
  local run = KEYS[2 + held[1]]
  local claim = redis.call('HGET', run, held[2])
  -- Redis has gone back to before this claim. Setting the run back too makes its client end it.
  if isOpen(claim) then redis.call('HSET', run, 'beat', -1, 'closesAt', 0) end
  claims[i] = claim == held[3] and 1 or 0
end
for i = 2, #KEYS - 1 do
  local run = redis.call('HMGET', KEYS[i], 'beat', 'stopped', 'recalled')
  runs[i - 1] = (run[1] and not run[2]) and tonumber(run[3] or 0) or -1
end
return { claims, runs }`,
};
