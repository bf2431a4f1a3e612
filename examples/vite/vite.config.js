// socketgd needs no build settings. This only puts the example's server on Vite's port.
import { serveNotes } from "./server.js";

const attach = ({ httpServer }) => void serveNotes(httpServer);

export default {
  plugins: [{ name: "notes-server", configureServer: attach, configurePreviewServer: attach }],
};
