import { StrictMode, useState } from "react";
import { createRoot } from "react-dom/client";
import { Notes } from "./notes.jsx";

function App() {
  const [mounted, setMounted] = useState(true);
  return (
    <>
      <button onClick={() => setMounted(!mounted)}>{mounted ? "Unmount" : "Mount"}</button>
      {mounted && <Notes user="demo" />}
    </>
  );
}

createRoot(document.getElementById("root")).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
