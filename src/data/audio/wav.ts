/**
 * Writes WAV files, and locates the audio in existing ones. A WAV file is a 12-byte RIFF header followed by chunks,
 * each with a four-letter name, a 32-bit size and a body.
 */

import { readRange } from '../../common/files.js';

const RIFF_HEADER_BYTES = 12;
const CHUNK_HEADER_BYTES = 8;
/** The bytes before the audio in a plain PCM file. */
const PCM_HEADER_BYTES = 44;
const INT16_BYTES = 2;
const INT16_MAX = 32767;

/** Encodes a waveform in [-1, 1] as a mono 16-bit PCM file. */
export function encodeWav(waveform: Float32Array, sampleRate: number): Buffer {
  const dataBytes = INT16_BYTES * waveform.length;
  const file = Buffer.alloc(PCM_HEADER_BYTES + dataBytes);
  file.write('RIFF', 0);
  file.writeUInt32LE(file.length - CHUNK_HEADER_BYTES, 4);
  file.write('WAVE', 8);

  file.write('fmt ', 12);
  file.writeUInt32LE(16, 16); // The size of this chunk's body
  file.writeUInt16LE(1, 20); // The format: integer PCM
  file.writeUInt16LE(1, 22); // Channels
  file.writeUInt32LE(sampleRate, 24);
  file.writeUInt32LE(INT16_BYTES * sampleRate, 28); // Bytes per second
  file.writeUInt16LE(INT16_BYTES, 32); // Bytes per frame
  file.writeUInt16LE(16, 34); // Bits per sample

  file.write('data', 36);
  file.writeUInt32LE(dataBytes, 40);
  for (const [index, value] of waveform.entries()) {
    const clamped = Math.max(-1, Math.min(1, value));
    // NaN becomes silence.
    file.writeInt16LE(Math.round(INT16_MAX * clamped) || 0, PCM_HEADER_BYTES + INT16_BYTES * index);
  }
  return file;
}

/**
 * A data size of zero, or from this value up, is a placeholder. Programs that write to a pipe leave one, and so does
 * RF64, which keeps the real size in its "ds64" chunk.
 */
const MIN_PLACEHOLDER_SIZE = 0x7fff0000;
/** The most bytes of the "fmt " chunk that are read, whatever size a damaged file claims. */
const MAX_FORMAT_BYTES = 1024;
/** The offset of the 64-bit data size from the start of a "ds64" chunk, and the offset of its end. */
const DS64_DATA_SIZE_OFFSET = 16;
const DS64_DATA_SIZE_END = 24;

/**
 * Finds the byte range of the audio in a WAV file whose RIFF header is at offset `start`, and builds a minimal WAV
 * header to put before that range. `to` is exclusive. The audio decoder needs the new header because it handles neither
 * RF64 nor the padding after odd-sized chunks.
 */
export function locateWavSamples(
  path: string,
  start: number,
  fileBytes: number,
): { header: Uint8Array; from: number; to: number } {
  const read = (offset: number, length: number): Buffer => Buffer.from(readRange(path, offset, length));
  let formatChunk: Uint8Array = new Uint8Array();
  let rf64DataBytes: number | undefined;
  let offset = start + RIFF_HEADER_BYTES;
  while (offset + CHUNK_HEADER_BYTES <= fileBytes) {
    const chunkLeadingBytes = read(offset, DS64_DATA_SIZE_END);
    const name = chunkLeadingBytes.toString('latin1', 0, 4);
    const size = chunkLeadingBytes.readUInt32LE(4);
    if (name === 'fmt ') formatChunk = read(offset, CHUNK_HEADER_BYTES + Math.min(size, MAX_FORMAT_BYTES));
    if (name === 'ds64' && chunkLeadingBytes.length === DS64_DATA_SIZE_END)
      rf64DataBytes = Number(chunkLeadingBytes.readBigUInt64LE(DS64_DATA_SIZE_OFFSET));
    if (name === 'data') {
      const header = new Uint8Array(
        Buffer.concat([Buffer.from('RIFF\0\0\0\0WAVE'), formatChunk, Buffer.from('data\0\0\0\0')]),
      );
      const dataBytes = size && size < MIN_PLACEHOLDER_SIZE ? size : rf64DataBytes;
      const from = offset + CHUNK_HEADER_BYTES;
      return { header, from, to: dataBytes ? from + dataBytes : fileBytes };
    }
    offset += CHUNK_HEADER_BYTES + size;
    // An odd-sized chunk is followed by a zero byte, though some programs leave it out.
    if (size % 2 && read(offset, 1)[0] === 0) offset++;
  }
  throw new Error('it is cut short');
}
