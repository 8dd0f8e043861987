// Loaded into a service with `--import`, it sends that process SIGNAL just before its Nth commit to Kafka or batch to
// Postgres. So a test strikes in mid-load however slow the machine is.
import { Socket } from 'node:net';

const END_TXN = 26;
const { SIGNAL, SIGNAL_AT } = process.env;
const { write } = Socket.prototype;
let seen = 0;

Socket.prototype.write = function (bytes, ...rest) {
  const counts =
    Buffer.isBuffer(bytes) &&
    bytes.length > 8 &&
    ((bytes.readInt32BE() === bytes.length - 4 && bytes.readInt16BE(4) === END_TXN) ||
      (bytes.includes('SET next_offset') && !bytes.includes('tailrace_version_parts')));
  if (counts && ++seen === Number(SIGNAL_AT)) process.kill(process.pid, SIGNAL);
  return write.call(this, bytes, ...rest);
};
