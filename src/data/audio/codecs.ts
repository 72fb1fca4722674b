import { detectFileType } from '../files/file-type.js';
import { locateWavSamples } from './wav.js';

/** Some of a recording, with one array for each channel. */
export interface Chunk {
  channelData: Float32Array[];
  sampleRate: number;
}

/** Takes a file's bytes in order. The libraries that do so are loaded only when a file needs them. */
export interface Decoder {
  decode(bytes: Uint8Array): Chunk | Promise<Chunk>;
  flush?(): Chunk | Promise<Chunk>;
  free(): void;
}

export interface Codec {
  open(): Promise<Decoder>;
  /** The part of a file to decode, and what the decoder must get first. All of it, if absent. */
  locate?: typeof locateWavSamples;
  /** Whether the file ends before its own framing says that it should. The decoders pass over that in silence. */
  isTorn(file: { head: Buffer; tail: Buffer; bytes: number; frames: number }): boolean;
}

async function whenReady(decoder: Decoder & { ready: Promise<void> }): Promise<Decoder> {
  await decoder.ready;
  return decoder;
}

const wav: Codec = {
  open: async () => (await import('@audio/decode-wav')).decoder(),
  locate: locateWavSamples,
  isTorn: () => false,
};

/** Where a FLAC file states its largest block, and the five bytes that end in its 36-bit count of frames. */
const FLAC_HEADER = { block: 10, count: 21, length: 26 };

const flac: Codec = {
  open: async () => whenReady(new (await import('@wasm-audio-decoders/flac')).FLACDecoder()),
  // The decoder drops the last block of some whole files.
  isTorn: ({ head, frames }) =>
    head.length < FLAC_HEADER.length ||
    frames + head.readUInt16BE(FLAC_HEADER.block) < head.readUIntBE(FLAC_HEADER.count, 5) % 2 ** 36,
};

const mp3: Codec = {
  open: async () => whenReady(new (await import('mpg123-decoder')).MPEGDecoder()),
  // Only the first frame of some files states their size. Any other is whole wherever it ends.
  isTorn({ head, bytes }) {
    const at = head
      .subarray(0, 64)
      .toString('latin1')
      .search(/Xing|Info/);
    const statesSize = at >= 0 && at + 16 <= head.length && (head[at + 7] & 3) === 3;
    return statesSize && head.readUInt32BE(at + 12) > bytes;
  },
};

const OGG_PAGE = { flags: 5, segments: 26, isLast: 4 };

/** A whole stream ends with a complete page that is marked as the last. */
function lacksLastPage({ tail }: { tail: Buffer }): boolean {
  const page = tail.subarray(Math.max(0, tail.lastIndexOf('OggS')));
  const body = OGG_PAGE.segments + 1 + page[OGG_PAGE.segments];
  const length = page.subarray(OGG_PAGE.segments + 1, body).reduce((total, size) => total + size, body);
  return !(page[OGG_PAGE.flags] & OGG_PAGE.isLast && page.length >= length);
}

const vorbis: Codec = {
  open: async () => whenReady(new (await import('@wasm-audio-decoders/ogg-vorbis')).OggVorbisDecoder()),
  isTorn: lacksLastPage,
};

const opus: Codec = { open: async () => (await import('@audio/decode-opus')).decoder(), isTorn: lacksLastPage };

const BY_FILE_TYPE: Partial<Record<string, Codec>> = { wav, flac, ogg: vorbis, opus, mp1: mp3, mp2: mp3, mp3 };

/** By a file's first bytes, since its name may be wrong. */
export async function detectCodec(head: Buffer): Promise<Codec | undefined> {
  // Some taggers leave padding after an ID3 tag that its size does not count.
  const type = await detectFileType(head.subarray(head.findIndex((byte) => byte !== 0)));
  return BY_FILE_TYPE[type ?? ''];
}
