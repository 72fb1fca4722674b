import { readRange } from '../../common/files.js';

const HEADER = 44;

/** One channel of 16 bits. */
export function encodeWav(wave: Float32Array, rate: number): Buffer {
  const file = Buffer.alloc(HEADER + 2 * wave.length);
  file.write('RIFF....WAVEfmt ');
  file.writeUInt32LE(file.length - 8, 4);
  file.writeUInt32LE(16, 16);
  // Plain integers, and one channel
  file.writeUInt16LE(1, 20);
  file.writeUInt16LE(1, 22);
  file.writeUInt32LE(rate, 24);
  // The bytes of a second and of a sample, and its bits
  file.writeUInt32LE(2 * rate, 28);
  file.writeUInt16LE(2, 32);
  file.writeUInt16LE(16, 34);
  file.write('data', 36);
  file.writeUInt32LE(2 * wave.length, 40);
  for (const [at, value] of wave.entries())
    file.writeInt16LE(Math.round(32767 * Math.max(-1, Math.min(1, value))) || 0, HEADER + 2 * at);
  return file;
}

/** A program that writes to a pipe cannot go back, and leaves a size of 0 or one from here up. RF64 always does. */
const UNKNOWN_SIZE = 0x7fff0000;
const MOST_FORMAT_BYTES = 1024;

/** Where a file's samples lie, and a plain header for them. The decoder knows neither RF64 nor the padding of odd chunks. */
export function locateWavSamples(
  path: string,
  start: number,
  bytes: number,
): { header: Uint8Array; from: number; to: number } {
  const read = (at: number, length: number): Buffer => Buffer.from(readRange(path, at, length));
  let format: Uint8Array = new Uint8Array();
  let longSize: number | undefined;
  for (let at = start + 12; at + 8 <= bytes; ) {
    const chunk = read(at, 24);
    const [name, size] = [chunk.toString('latin1', 0, 4), chunk.readUInt32LE(4)];
    if (name === 'fmt ') format = read(at, 8 + Math.min(size, MOST_FORMAT_BYTES));
    if (name === 'ds64' && chunk.length === 24) longSize = Number(chunk.readBigUInt64LE(16));
    if (name === 'data') {
      const header = new Uint8Array(
        Buffer.concat([Buffer.from('RIFF\0\0\0\0WAVE'), format, Buffer.from('data\0\0\0\0')]),
      );
      const length = size && size < UNKNOWN_SIZE ? size : longSize;
      return { header, from: at + 8, to: length ? at + 8 + length : bytes };
    }
    at += 8 + size;
    // Some programs leave the padding out.
    if (size % 2 && read(at, 1)[0] === 0) at++;
  }
  throw new Error('it is cut short');
}
